import { crc32 } from '../../base/crc32'

/** The item that says what a key holds. It is replaced only by `cas`, and the lock on doing so is named after its `id`. */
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
  readonly soft: boolean
  readonly tags: TagVersions
  /** Undefined if there is no body. */
  readonly times: Times | undefined
  /** Undefined if the body follows the head in the same item. */
  readonly chunks: Chunks | undefined
  /** When the ttl ends, by the server's clock. Undefined if the writer did not know that clock, and wrote a marker. */
  readonly freshUntil: number | undefined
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
  /** It came from `set`, so its value may have been made at any time before. */
  readonly wasSet?: true | undefined
  /** Its source may have been behind, as `replicaLag` says. So it is gone once its ttl is over, whoever has waited for it. */
  readonly isLagging?: true | undefined
}

type TimesInJson = Record<Exclude<keyof Times, 'wasSet' | 'isLagging'>, number | null>

export interface Chunks {
  readonly count: number
  readonly bytes: number
  readonly crc: number
}

/** A head as the store holds it. It is a class, since V8 allocates a literal in old space once many have been kept. */
export class StoredHead implements Head {
  readonly tags: TagVersions

  constructor(
    readonly id: string,
    readonly kind: Head['kind'],
    readonly soft: boolean,
    tags: TagVersions,
    readonly times: Times | undefined,
    readonly chunks: Chunks | undefined,
    readonly freshUntil: number | undefined,
    readonly checksum: number,
  ) {
    this.tags = shared(tags)
  }
}

/** `dp`, then the format's version. */
const MAGIC = 0x647001
const CRC_AT = 3
const LENGTH_AT = 7
const FIELDS_AT = 11
/** The fields begin `["name","id"`. */
const BEFORE_ID = '["","'.length

type Fields = [
  name: string,
  id: string,
  kind: Head['kind'],
  soft: boolean,
  tags: TagVersions,
  times: TimesInJson | null,
  chunks: Chunks | null,
  freshUntil?: number | null,
]

/** A head with no value, for the first generation of a key to write against. */
export function placeholder(id: string, tags: TagVersions): Head {
  return { id, kind: 'vacant', soft: false, tags, times: undefined, chunks: undefined, freshUntil: undefined }
}

/** False for a placeholder, and for a head that only says that the last value was not stored. */
export function hasBody<H extends Head>(head: H | undefined): head is H & { readonly times: Times } {
  return head?.times !== undefined
}

/** Whether `head` is fresh for a time, and not for ever or never. */
export function hasTtl(kind: Head['kind'], times: Times | undefined): boolean {
  return kind === 'stored' && times?.ttl !== Infinity
}

/** `name` is the head's key in the store. It is written too, so that bytes under another key can be refused. */
export function encodeHead(name: string, head: Head, body?: Buffer): { head: StoredHead; bytes: Buffer } {
  const { id, kind, soft, tags, times, chunks, freshUntil } = head
  // Spelled out, since nothing in it needs escaping and `JSON.stringify` takes three times as long.
  const rest = times
    ? `${timesText(times)},${chunks ? JSON.stringify(chunks) : null},${freshUntil ?? null}]`
    : 'null,null,null]'
  const fields = `["${name}","${id}","${kind}",${soft},${tagsText(tags)}${rest}`
  const bytes = Buffer.allocUnsafe(FIELDS_AT + fields.length + (body?.length ?? 0))
  bytes.writeUIntBE(MAGIC, 0, CRC_AT)
  bytes.writeUInt32BE(fields.length, LENGTH_AT)
  bytes.write(fields, FIELDS_AT, 'latin1')
  if (body) bytes.set(body, FIELDS_AT + fields.length)
  const checksum = crc32(bytes.subarray(LENGTH_AT)) | 0
  bytes.writeInt32BE(checksum, CRC_AT)
  return { head: new StoredHead(id, kind, soft, tags, times, chunks, freshUntil, checksum), bytes }
}

/** Undefined for anything but a whole head of this format, written under `name`. */
export function decodeHead(name: string, bytes: Buffer | undefined): StoredHead | undefined {
  if (!bytes || bytes.length <= FIELDS_AT || bytes.readUIntBE(0, CRC_AT) !== MAGIC) return undefined
  const checksum = bytes.readInt32BE(CRC_AT)
  if (checksum !== (crc32(bytes.subarray(LENGTH_AT)) | 0)) return undefined
  const fields = JSON.parse(bytes.toString('latin1', FIELDS_AT, bodyAt(bytes))) as Fields
  const [owner, id, kind, soft, tags, times, chunks, freshUntil] = fields
  if (owner !== name) return undefined
  const fullTimes = times ? withInfinities(times) : undefined
  return new StoredHead(id, kind, soft, tags, fullTimes, chunks ?? undefined, freshUntil ?? undefined, checksum)
}

/** Whether `bytes` hold this head, which saves parsing them. The body that follows it is not checked. */
export function holdsHead(name: string, bytes: Buffer, { id, checksum }: StoredHead): boolean {
  const idAt = FIELDS_AT + BEFORE_ID + name.length
  if (bytes.length < idAt + id.length || bytes.readInt32BE(CRC_AT) !== checksum) return false
  for (let index = 0; index < id.length; index++) if (bytes[idAt + index] !== id.charCodeAt(index)) return false
  return true
}

/** What follows the head in its item. */
export function bodyIn(bytes: Buffer): Buffer {
  return bytes.subarray(bodyAt(bytes))
}

function bodyAt(bytes: Buffer): number {
  return FIELDS_AT + bytes.readUInt32BE(LENGTH_AT)
}

/** Most heads have the same tags as the one before. Sharing one list saves memory in every local copy. */
let lastTags: TagVersions = []

function shared(tags: TagVersions): TagVersions {
  const isSame =
    tags.length === lastTags.length &&
    tags.every((tag, index) => tag[0] === lastTags[index]?.[0] && tag[1] === lastTags[index][1])
  if (!isSame) lastTags = tags
  return lastTags
}

function tagsText(tags: TagVersions): string {
  let text = ''
  for (const tag of tags) text += `${text && ','}["${tag[0]}","${tag[1]}"]`
  return `[${text}],`
}

function timesText({ createdAt, took, ttl, life, staleTtl, staleIfError, wasSet, isLagging }: Times): string {
  const optional =
    (staleTtl === undefined ? '' : `,"staleTtl":${finite(staleTtl)}`) +
    (staleIfError === undefined ? '' : `,"staleIfError":${finite(staleIfError)}`) +
    (wasSet ? ',"wasSet":true' : '') +
    (isLagging ? ',"isLagging":true' : '')
  return `{"createdAt":${createdAt},"took":${took},"ttl":${finite(ttl)},"life":${finite(life)}${optional}}`
}

/** JSON has no `Infinity`, so null stands for it. */
function finite(milliseconds: number): number | null {
  return Number.isFinite(milliseconds) ? milliseconds : null
}

function withInfinities(times: TimesInJson): Times {
  times.ttl ??= Infinity
  times.life ??= Infinity
  if (times.staleTtl === null) times.staleTtl = Infinity
  if (times.staleIfError === null) times.staleIfError = Infinity
  return times as Times
}
