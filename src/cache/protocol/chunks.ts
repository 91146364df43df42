import { crc32 } from '../../base/crc32'
import { slices } from '../../base/slices'
import { type Read, StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Chunks, Head } from '../format/head'
import { discardBody, listBody } from './garbage'
import type { Location, Server } from './servers'

/* A large body is stored in items of its own. They are named after their head, so those of two generations never mix. */

/** So many chunks travel at once. Each command has its own deadline, which a whole large value might miss. */
const WINDOW = 4

export class NoRoomForChunks extends StoreError {}

/**
 * Writes the body of the head `id`, which is to take the place of `old`, and adds it to the key's `list` of bodies. If that
 * fails, it leaves no chunk.
 */
export async function writeChunks(
  location: Location,
  { id, old, list }: { id: string; old: Head; list: Read },
  body: Buffer,
  life: number,
): Promise<Chunks> {
  const { link, context } = location.server
  const seconds = expiryFor(life)
  const size = Math.min(link.itemLimit, body.length)
  const count = Math.ceil(body.length / size)
  const keys = context.names.chunks(id, count)
  try {
    // The list has to outlast the old body too, which stays if this writer dies.
    const listSeconds = expiryFor(Math.max(life, (old.chunks && old.times?.life) ?? 0))
    const listed = { id, replaces: old.id, count, seconds }
    const { append } = await listBody(link, list, listed, listSeconds)
    for (const some of slices([...keys.entries()], WINDOW)) {
      const writes = some.map(([index, key]) => link.set(key, body.subarray(index * size, (index + 1) * size), seconds))
      await Promise.all(writes)
    }
    // No `delete` would find a body that is not listed.
    if (!append.result) throw new NoRoomForChunks('refused', new Error('The list of its bodies took no more'))
    // Check that all are still there. memcached evicts by size class, so each chunk may have pushed out the one before.
    if (count > 1 && (await Promise.all(keys.map((key) => link.touch(key, seconds)))).includes(false)) {
      throw new NoRoomForChunks('refused', new Error('The chunks of a value evicted each other'))
    }
  } catch (error) {
    discardBody(link, context.names, location.name, id, count)
    throw error
  }
  return { count, bytes: body.length, crc: crc32(body) }
}

/** Undefined if a chunk is missing or damaged. */
export async function readChunks(server: Server, { id, chunks }: Head): Promise<Buffer | undefined> {
  const parts: Buffer[] = []
  for (const some of slices(server.context.names.chunks(id, chunks?.count ?? 0), WINDOW)) {
    for (const item of await Promise.all(some.map((key) => server.link.get(key)))) {
      if (!item) return undefined
      parts.push(item.value)
    }
  }
  const body = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts)
  return body.length === chunks?.bytes && crc32(body) === chunks.crc ? body : undefined
}

/** Shows the server that they are in use. Hits on a local copy read no chunk, so it would evict the hottest first. */
export function touchChunks({ link, context }: Server, { id, chunks, times }: Head): void {
  if (chunks && times)
    for (const key of context.names.chunks(id, chunks.count)) link.markUsed(key, expiryFor(times.life))
}

/** For a head that has been replaced, or can no longer be stored. */
export function deleteChunks({ server, name }: Location, { id, chunks }: Head): void {
  if (chunks) discardBody(server.link, server.context.names, name, id, chunks.count)
}
