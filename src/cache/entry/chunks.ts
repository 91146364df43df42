import { slices } from '../../base/slices'
import type { Link } from '../../store/link'
import { StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import { crc32 } from './checksum'
import type { Chunks, Head } from './head'
import type { Names } from './names'

/** So many chunks travel at once. Each command has its own deadline, which a whole large value might miss. */
const WINDOW = 4

export class NoRoomForChunks extends StoreError {}

function keysOf(names: Names, headId: string, count: number): string[] {
  return Array.from({ length: count }, (_, index) => names.chunk(headId, index))
}

/** Chunks are named after their head, so those of two generations never mix. */
export async function writeChunks(
  link: Link,
  names: Names,
  headId: string,
  body: Buffer,
  seconds: number,
): Promise<Chunks> {
  const size = Math.min(link.itemLimit, body.length)
  const keys = keysOf(names, headId, Math.ceil(body.length / size))
  for (const some of slices([...keys.entries()], WINDOW)) {
    await Promise.all(
      some.map(([index, key]) => link.set(key, body.subarray(index * size, (index + 1) * size), seconds)),
    )
  }
  // memcached evicts by size class. Where small items have all the room, each chunk pushes out the one before.
  if (keys.length > 1 && (await Promise.all(keys.map((key) => link.touch(key, seconds)))).includes(false)) {
    for (const key of keys) link.delete(key)
    throw new NoRoomForChunks('refused', new Error('The chunks of a value evicted each other'))
  }
  return { count: keys.length, bytes: body.length, crc: crc32(body) }
}

/** Hits on a local copy read no chunk, so the server would take those of the hottest entries for unused. */
export function keepChunksWarm(link: Link, names: Names, { id, chunks, times }: Head): void {
  if (chunks && times) for (const key of keysOf(names, id, chunks.count)) link.touch(key, expiryFor(times.life))
}

/** Undefined if a chunk is missing or damaged. */
export async function readChunks(link: Link, names: Names, { id, chunks }: Head): Promise<Buffer | undefined> {
  const keys = keysOf(names, id, chunks?.count ?? 0)
  const parts: Buffer[] = []
  for (const some of slices(keys, WINDOW)) {
    for (const item of await Promise.all(some.map((key) => link.get(key)))) {
      if (!item) return undefined
      parts.push(item.value)
    }
  }
  const body = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts)
  return body.length === chunks?.bytes && crc32(body) === chunks.crc ? body : undefined
}

/** Gives their room back now, before the server evicts something in use for it. */
export function discardChunks(link: Link, names: Names, { id, chunks }: Head): void {
  if (chunks) for (const key of keysOf(names, id, chunks.count)) link.delete(key)
}
