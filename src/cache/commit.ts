import { expiryFor, StoreError } from '../store/store'
import { discardChunks, writeChunks } from './chunks'
import type { Draft } from './draft'
import type { Fence } from './fence'
import { encodeHead, type Head } from './head'
import { lifeOfPlaceholder } from './reader'
import type { Run } from './run'
import { uniqueId } from './runtime'
import { hasMarker } from './tags'

const FIELD_BYTES = 400
const TAG_BYTES = 48
const LEAST_ITEM_LIMIT = 512
const MARKER = Buffer.from('1')

/** Writes a draft to the store. Returns the key's head, or undefined if the generation was overtaken. */
export async function commit(
  run: Run<unknown>,
  fence: Fence,
  draft: Draft,
  maxInline: number,
): Promise<Head | undefined> {
  const { link } = run.view
  const verified = await fence.verify([...run.tagIds])
  if (!verified) return undefined
  const body = draft.kind === 'skipped' ? undefined : draft.body
  // Callers who generate side by side would only void each other's writes.
  if (!body && !fence.head.times && draft.kind === fence.head.kind) return fence.head
  const head: Head = { id: uniqueId(link.context.runtime), kind: draft.kind, ...verified, times: body && draft.times }
  const isMark = draft.kind !== 'stored'
  const life = Math.max(body ? draft.times.life : 0, isMark ? lifeOfPlaceholder(run.job.policy) : 0)
  const written = await write(run, fence, head, body, expiryFor(life), maxInline)
  if (written) discardChunks(link, fence.head)
  return written
}

/** The head goes last, so that whoever reads it finds all the rest. */
async function write(
  run: Run<unknown>,
  fence: Fence,
  head: Head,
  body: Buffer | undefined,
  seconds: number,
  maxInline: number,
): Promise<Head | undefined> {
  const { name, link } = run.view
  const inlineSize = (body?.length ?? 0) + FIELD_BYTES + TAG_BYTES * head.tags.length
  const isChunked = body !== undefined && body.length > 0 && inlineSize > Math.min(maxInline, link.itemLimit)
  let itemSize = isChunked ? Math.min(link.itemLimit, body.length) : inlineSize
  try {
    const marker = link.context.names.marker(head.id)
    const [chunks] = await Promise.all([
      isChunked ? writeChunks(link, head.id, body, seconds) : undefined,
      hasMarker(head) && link.run((shard) => shard.set(marker, MARKER, expiryFor(head.times?.ttl ?? 0))),
    ])
    if (isChunked || !body?.length) itemSize = 0
    const whole = { ...head, chunks, inline: isChunked ? undefined : body }
    if (await fence.replace(encodeHead(name, whole), seconds)) return whole
    discardChunks(link, whole)
    return undefined
  } catch (error) {
    // The server's item limit is learnt by halving what it refuses.
    if (!(error instanceof StoreError) || error.reason !== 'tooLarge' || itemSize < 2 * LEAST_ITEM_LIMIT) throw error
    link.itemLimit = Math.min(link.itemLimit, itemSize >> 1)
    // Chunks of this try may still be on their way, and must not land among those of the next.
    return write(run, fence, { ...head, id: uniqueId(link.context.runtime) }, body, seconds, maxInline)
  }
}
