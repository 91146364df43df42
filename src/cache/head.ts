import { crc32 } from './checksum'

/**
 * The one item that says what a key holds. Whoever replaces it does so with `cas`, which is the fence, and its `id`
 * names the lock on replacing it.
 */
export interface Head {
  readonly id: string
  /**
   * - `vacant`: no value; a placeholder for the first generation to write against.
   * - `stored`: a value to serve.
   * - `skipped`: the last value was not stored, so processes generate side by side.
   * - `withheld`: the last value was not to be shared at all, so callers generate side by side.
   */
  readonly kind: 'vacant' | 'stored' | 'skipped' | 'withheld'
  /** Marked stale by a soft invalidation. */
  readonly soft?: boolean | undefined
  readonly tags: TagVersions
  readonly times?: Times | undefined
  /** The body, if it is small enough to sit in the head. */
  readonly inline?: Buffer | undefined
  readonly chunks?: Chunks | undefined
}

export type TagVersions = ReadonlyArray<readonly [tagId: string, version: string]>

/** Milliseconds. `createdAt` is by the writer's clock. */
export interface Times {
  readonly createdAt: number
  /** How long the generation took. */
  readonly took: number
  readonly ttl: number
  /** How long the store was asked to keep the entry. */
  readonly life: number
  readonly staleTtl?: number | undefined
  readonly staleIfError?: number | undefined
}

export interface Chunks {
  readonly count: number
  readonly bytes: number
  readonly crc: number
}

/** `dp`, then the format's version. */
const MAGIC = 0x647001
const CRC_AT = 3
const LENGTH_AT = 7
const FIELDS_AT = 11

type Fields = [
  name: string,
  id: string,
  kind: Head['kind'],
  soft: boolean,
  tags: TagVersions,
  times: Record<keyof Times, number | null> | null,
  chunks: Chunks | null,
]

/** `name` is the head's key in the store. It is written too, so that bytes under another key are refused. */
export function encodeHead(name: string, head: Head): Buffer {
  const fields = JSON.stringify([name, head.id, head.kind, head.soft === true, head.tags, head.times, head.chunks])
  const bytes = Buffer.allocUnsafe(FIELDS_AT + fields.length + (head.inline?.length ?? 0))
  bytes.writeUIntBE(MAGIC, 0, CRC_AT)
  bytes.writeUInt32BE(fields.length, LENGTH_AT)
  bytes.write(fields, FIELDS_AT, 'latin1')
  head.inline?.copy(bytes, FIELDS_AT + fields.length)
  bytes.writeUInt32BE(crc32(bytes.subarray(LENGTH_AT)), CRC_AT)
  return bytes
}

/** Undefined for anything but a whole head of this format, written under `name`. */
export function decodeHead(name: string, bytes: Buffer | undefined): Head | undefined {
  if (!bytes || bytes.length <= FIELDS_AT || bytes.readUIntBE(0, CRC_AT) !== MAGIC) return undefined
  if (checksumIn(bytes) !== crc32(bytes.subarray(LENGTH_AT))) return undefined
  const bodyAt = FIELDS_AT + bytes.readUInt32BE(LENGTH_AT)
  const [owner, id, kind, soft, tags, times, chunks] = JSON.parse(bytes.toString('latin1', FIELDS_AT, bodyAt)) as Fields
  if (owner !== name) return undefined
  if (!times) return { id, kind, soft, tags, times: undefined, inline: undefined, chunks: undefined }
  const inline = chunks ? undefined : bytes.subarray(bodyAt)
  return { id, kind, soft, tags, times: withInfinities(times), inline, chunks: chunks ?? undefined }
}

export function checksumIn(bytes: Buffer): number {
  return bytes.readUInt32BE(CRC_AT)
}

/** JSON writes `Infinity` as null. */
function withInfinities(times: Record<keyof Times, number | null>): Times {
  for (const name in times) times[name as keyof Times] ??= Infinity
  return times as Times
}
