import { crc32 } from '../../base/crc32'
import { slices } from '../../base/slices'
import { StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Chunks, Head } from '../format/head'
import type { Server } from './servers'

/* A large body is stored in items of its own. They are named after their head, so those of two generations never mix. */

/** So many chunks travel at once. Each command has its own deadline, which a whole large value might miss. */
const WINDOW = 4

export class NoRoomForChunks extends StoreError {}

export async function writeChunks(server: Server, headId: string, body: Buffer, life: number): Promise<Chunks> {
  const { link } = server
  const seconds = expiryFor(life)
  const size = Math.min(link.itemLimit, body.length)
  const keys = keysOf(server, headId, Math.ceil(body.length / size))
  for (const some of slices([...keys.entries()], WINDOW)) {
    await Promise.all(
      some.map(([index, key]) => link.set(key, body.subarray(index * size, (index + 1) * size), seconds)),
    )
  }
  // Check that all are still there. memcached evicts by size class, so each chunk may have pushed out the one before.
  if (keys.length > 1 && (await Promise.all(keys.map((key) => link.touch(key, seconds)))).includes(false)) {
    for (const key of keys) link.delete(key)
    throw new NoRoomForChunks('refused', new Error('The chunks of a value evicted each other'))
  }
  return { count: keys.length, bytes: body.length, crc: crc32(body) }
}

/** Undefined if a chunk is missing or damaged. */
export async function readChunks(server: Server, { id, chunks }: Head): Promise<Buffer | undefined> {
  const parts: Buffer[] = []
  for (const some of slices(keysOf(server, id, chunks?.count), WINDOW)) {
    for (const item of await Promise.all(some.map((key) => server.link.get(key)))) {
      if (!item) return undefined
      parts.push(item.value)
    }
  }
  const body = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts)
  return body.length === chunks?.bytes && crc32(body) === chunks.crc ? body : undefined
}

/** Shows the server that they are in use. Hits on a local copy read no chunk, so it would evict the hottest first. */
export function touchChunks(server: Server, { id, chunks, times }: Head): void {
  if (chunks && times) for (const key of keysOf(server, id, chunks.count)) server.link.touch(key, expiryFor(times.life))
}

/** Frees their room now, before the server evicts something that is in use. */
export function deleteChunks(server: Server, { id, chunks }: Head): void {
  if (chunks) for (const key of keysOf(server, id, chunks.count)) server.link.delete(key)
}

function keysOf({ context }: Server, headId: string, count = 0): string[] {
  return Array.from({ length: count }, (_, index) => context.names.chunk(headId, index))
}
