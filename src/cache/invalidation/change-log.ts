import { type Tick, tick } from '../../base/tick'
import type { Link } from '../../store/link'
import type { Item, Read } from '../../store/operation'
import type { Context } from '../context'
import {
  type ChangeList,
  type Mark,
  MOST_RECORDS,
  parseList,
  readRecords,
  recordsOf,
  trimmed,
} from './change-log-format'
import { randomStart, writeCounter } from './counters'
import { News } from './news'
import type { Standing } from './standing'

/** Readers cut the log back to this many records once it has twice as many. */
const KEPT = 128
/** Appends may spoil every `cas` that would cut it. At this length it is thrown away. */
const LONGEST = 8 * KEPT
/** A longer invalidation is announced as a change of everything. */
const MOST_AT_ONCE = KEPT / 2

/**
 * One small item on each server, to which every invalidation is appended after it has been applied. Reading it once
 * a trip tells a process which of its local copies to doubt, and so vouches for all the others.
 */
export class ChangeLog {
  private readonly key: string
  private readonly news = new News()
  private lastRead: Buffer | undefined
  /** Undefined while the item is missing or junk. */
  private list: ChangeList | undefined
  private checking: { readonly read: Read; readonly result: Promise<boolean> } | undefined
  private mending: Promise<void> | undefined
  private appendsSinceRead = 0

  constructor(
    private readonly link: Link,
    private readonly context: Context,
  ) {
    this.key = context.names.changeLog
  }

  standingOf(key: Mark, tags: readonly Mark[], since: Tick): Standing {
    return this.news.standingOf(key, tags, since, this.link.isDown)
  }

  /**
   * Reads the log with this trip's other operations, and takes in its news before anyone else sees their answers.
   * False if it could not, or there is none: a missing log may have come and gone meanwhile.
   */
  check(): Promise<boolean> {
    const read = this.link.getShared(this.key)
    if (this.checking?.read !== read) {
      const askedAt = tick()
      this.checking = { read, result: read.answered.then(() => !read.error && this.accept(read.result, askedAt)) }
    }
    return this.checking.result
  }

  /** The last read found none. */
  get isMissing(): boolean {
    return this.list === undefined
  }

  /** Resolves once the try at starting a log that was found missing has ended. */
  async whenStarted(): Promise<void> {
    await this.mending
  }

  /** Tells every process that an invalidation has been applied. */
  async announce(marks: readonly Mark[], soft: boolean): Promise<void> {
    const { insist } = this.link
    const appending = marks.length <= MOST_AT_ONCE ? insist.append(this.key, recordsOf(marks, soft)) : undefined
    if (appending) await appending.answered
    if (appending?.error?.reason === 'down') throw appending.error
    // Raising the counter announces a change of everything, and works on a full server too.
    if (appending?.error || !appending?.result) await insist.increment(this.key, randomStart(this.context.runtime))
    // Where processes only write, nobody else would cut the log.
    if (++this.appendsSinceRead % KEPT === 0) void this.check()
  }

  /** Takes note of this process's own invalidation, whether or not the server has it. */
  note(marks: readonly Mark[], soft: boolean): void {
    for (const mark of marks) this.news.note(mark, soft)
  }

  doubtEverything(): void {
    this.news.noteGap()
  }

  private accept(item: Item | undefined, askedAt: Tick): boolean {
    const bytes = item?.value
    if (bytes ? !this.lastRead?.equals(bytes) : this.lastRead) this.follow(bytes, askedAt)
    this.lastRead = bytes
    this.appendsSinceRead = 0
    if (!this.list || this.list.end - this.list.start > 2 * KEPT) {
      this.mending ??= this.mend(item).then(() => {
        this.mending = undefined
      })
    }
    return this.list !== undefined
  }

  private follow(bytes: Buffer | undefined, askedAt: Tick): void {
    const [known, list] = [this.list, bytes && parseList(bytes)]
    const continues = known && list && list.id === known.id && list.start <= known.end
    // Replies on two connections may pass each other.
    if (continues && list.end < known.end) return
    this.list = list
    if (!continues || !readRecords(list, known.end, (mark, soft) => this.news.note(mark, soft))) {
      this.news.noteGap(askedAt)
    }
  }

  /** Starts a log that is missing, and cuts one that is long. If that fails, the next reader tries again. */
  private async mend(item: Item | undefined): Promise<void> {
    const { link, key } = this
    const list = item && parseList(item.value)
    try {
      if (!list) await writeCounter(link, key, item, String(randomStart(this.context.runtime)), 0)
      else if (list.end - list.start > LONGEST || list.end > MOST_RECORDS) await link.delete(key)
      else if (list.end - list.start > KEPT) await link.writeOver(key, item, trimmed(list, KEPT), 0)
    } catch {}
  }
}
