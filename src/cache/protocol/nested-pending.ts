import type { Link } from '../../store/link'
import type { Item } from '../../store/operation'
import { encodeOpenNotes, openNotesIn, pendingNotes } from '../format/items'
import type { Context } from './context'
import type { Validity } from './tags'

/** The note of a process that died lapses with its item. */
const SECONDS = 6
/** Past this size, the notes of finished invalidations are removed. */
const MAX_BYTES = 1024
const NO_NOTES = encodeOpenNotes([])

/**
 * Only for `nested`: notes on one server that a tag's invalidation has yet to reach all servers. No entry that was made
 * from others is stored while one of their tags is pending, since it may have read one that was not reached yet.
 */
export class Pending {
  constructor(
    private readonly link: Link,
    private readonly context: Context,
  ) {}

  /** Resolves with a function that ends it, and tells whether the notes lasted until then. Neither rejects. */
  async begin(tagIds: readonly string[], soft: boolean): Promise<() => Promise<boolean>> {
    const { link } = this
    const keys = tagIds.map((tagId) => this.context.names.pending(tagId))
    const { begun, done } = pendingNotes(this.context.runtime.uniqueId(), soft)
    await link.barrier(keys.map((key) => link.writeOver(key, undefined, NO_NOTES, SECONDS)))?.catch(() => {})
    await keys.map((key) => link.append(key, begun))[0]?.answered
    return async () => {
      await link.barrier(keys.map((key) => link.append(key, done)))?.catch(() => {})
      const reads = keys.map((key) => link.getShared(key))
      await reads[0]?.answered
      for (const read of reads) if (!read.error && read.result) this.compact(read.key, read.result)
      return reads.every((read) => !read.error && read.result?.value.includes(begun) === true)
    }
  }

  /** What the invalidations that are under way will make of these tags. */
  async validityOf(tagIds: readonly string[]): Promise<Validity> {
    const reads = tagIds.map((tagId) => this.link.getShared(this.context.names.pending(tagId)))
    await reads[0]?.answered
    const open = reads.flatMap(({ result }) => (result ? openNotesIn(result.value) : []))
    if (open.some(({ soft }) => !soft)) return 'invalid'
    return open.length > 0 ? 'stale' : 'valid'
  }

  /** Keeps the item of a hot tag short. If another note has come since `item` was read, the next to end tries again. */
  private compact(key: string, item: Item): void {
    const { value } = item
    if (value.length <= MAX_BYTES) return
    const open = openNotesIn(value)
    // Writing renews the expiry. So leave the item to lapse if an old note is still open, as that of a dead process is.
    if (open[0] && value.indexOf(open[0].note) < value.length / 2) return
    this.link.writeOver(key, item, encodeOpenNotes(open), SECONDS)
  }
}
