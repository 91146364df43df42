import { type Tick, tick } from '../../base/tick'
import type { Link } from '../../store/link'
import type { Item, Operation, Read } from '../../store/operation'
import {
  type ChangeList,
  FIRST_NOTICE,
  type Mark,
  MOST_RECORDS,
  noticeOf,
  parseList,
  readRecords,
  recordOf,
  trimmed,
} from '../format/change-log'
import { counterStart } from '../format/items'
import type { Context } from './context'
import { InvalidationTimes } from './invalidation-times'
import { type Validity, worseOf } from './tags'

/** Readers cut the log back to this many records once it has twice as many. */
const KEPT = 128
/** Appends may spoil every `cas` that would cut the log. At this length it is deleted instead. */
const LONGEST = 8 * KEPT
/** More records than this in one round trip are announced as a change of everything. */
const MOST_AT_ONCE = 2 * KEPT
const MOST_REMEMBERED = 16_384

/** The notices of one round trip. */
export interface Notices {
  readonly marks: [mark: Mark, soft: boolean][]
  /** Resolves once they have been answered: false if the log may lack them. Rejects if the server is down. */
  readonly sent: Promise<boolean>
}

/**
 * One small item on each server, to which every invalidation is appended after it has been applied. Reading it tells a
 * process which of its local copies to doubt, and so confirms all the others. If the process has missed part of the log,
 * that is a gap, and it doubts every copy.
 */
export class ChangeLog {
  readonly times: InvalidationTimes
  /** The server's time at the last read, at the latest. Undefined if it does not tell. */
  serverTime: number | undefined
  private readonly key: string
  private lastRead: Buffer | undefined
  /** Undefined while the item is missing or junk. */
  private list: ChangeList | undefined
  private checking: { readonly read: Read; readonly result: Promise<boolean> } | undefined
  private repairing: Promise<void> | undefined
  private unsent:
    | { readonly records: string[]; readonly earlier: Set<Notices>; readonly sent: Promise<void> }
    | undefined
  private unsentNotices: Notices | undefined
  private hasSeenList = false
  private appendedSinceRead = 0
  /** When this process last learnt of an invalidation of each mark. A soft one is kept under the mark's complement. */
  private readonly seenAt = new Map<number, Tick>()
  private lastSeenAt: Tick = 0
  private lastSoftAt: Tick = 0
  /** When the last gap was seen, and when the read that showed it was asked for. */
  private gapSeenAt: Tick = 0
  private gapAskedAt: Tick = 0

  constructor(
    private readonly link: Link,
    private readonly context: Context,
  ) {
    this.key = context.names.changeLog
    this.times = new InvalidationTimes(link)
  }

  /** The last read found no log. */
  get isMissing(): boolean {
    return this.list === undefined
  }

  /** Resolves once the try at creating a missing log has ended. */
  async whenCreated(): Promise<void> {
    await this.repairing
  }

  /**
   * Reads the log in the next round trip, and takes it in before anyone else sees that trip's answers. False if it could
   * not be read or is missing, and so confirms nothing.
   */
  check(): Promise<boolean> {
    const read = this.link.getShared(this.key)
    if (this.checking?.read !== read) {
      const [askedAt, time] = [tick(), this.context.runtime.now()]
      const result = read.answered.then(() => !read.error && this.accept(read.result, askedAt, time))
      this.checking = { read, result }
    }
    return this.checking.result
  }

  /** As `check`, but it waits for a missing log to be created. In an outage, only this process's own invalidations count. */
  async catchUp(): Promise<void> {
    if (this.link.isDown || (await this.check())) return
    await this.whenCreated()
    if (!(await this.check()) && !this.link.isDown) this.times.noteGap(this.context.runtime.now())
  }

  /** What the invalidations that this process knows of make of a value that was valid at `since`. It sends nothing. */
  validitySince(since: Tick, key: Mark, tags: readonly Mark[]): Validity {
    if (since > this.lastSeenAt) return 'valid'
    // A gap also counts against a value that was read in the same round trip, which may have been deleted in between.
    // In an outage that value is kept: the process misses others' invalidations anyway, and can't read it again.
    if (since < (this.link.isDown ? this.gapAskedAt : this.gapSeenAt)) return 'invalid'
    let validity = this.validityOf(key, since)
    for (const tag of tags) validity = worseOf(validity, this.validityOf(tag, since))
    return validity
  }

  /**
   * Says when an invalidation is made, ahead of applying it. So a generation that begins just after it has been applied
   * knows of it, though it has yet to be announced. All notices of a round trip share one append, at its start.
   */
  giveNotice(marks: readonly Mark[], soft: boolean): Notices {
    if (!this.unsentNotices) {
      const all: Notices['marks'] = []
      const sent = new Promise<boolean>((resolve) => this.link.beforeSending(() => resolve(this.appendNotices(all))))
      // Over a direct connection nobody waits for it until the rest of the trip has failed or succeeded.
      sent.catch(() => {})
      this.unsentNotices = { marks: all, sent }
    }
    for (const mark of marks) this.unsentNotices.marks.push([mark, soft])
    return this.unsentNotices
  }

  /** Tells every process of an invalidation. All announcements of a round trip share one append, at its end. */
  announce(marks: readonly Mark[], soft: boolean, notices?: Notices): Promise<void> {
    if (!this.unsent) {
      const records: string[] = []
      const earlier = new Set<Notices>()
      const sent = new Promise<void>((resolve) => this.link.beforeSending(() => resolve(this.append(records, earlier))))
      this.unsent = { records, earlier, sent }
    }
    for (const mark of marks) this.unsent.records.push(recordOf(mark, soft))
    if (notices) this.unsent.earlier.add(notices)
    return this.unsent.sent
  }

  /** Applies an invalidation to what this process holds, whether or not the server has it. */
  note(mark: Mark, soft: boolean): void {
    this.lastSeenAt = tick()
    if (soft) this.lastSoftAt = this.lastSeenAt
    this.seenAt.set(soft ? ~mark : mark, this.lastSeenAt)
    if (this.seenAt.size > MOST_REMEMBERED) this.forgetOlderHalf()
  }

  /** Anything may have been invalidated by now. */
  noteGap(): void {
    this.doubtAll(tick())
    this.times.noteGap(this.context.runtime.now())
  }

  private doubtAll(askedAt: Tick): void {
    this.lastSeenAt = this.gapSeenAt = tick()
    this.gapAskedAt = Math.max(this.gapAskedAt, askedAt)
  }

  private validityOf(mark: Mark, since: Tick): Validity {
    if ((this.seenAt.get(mark) ?? 0) > since) return 'invalid'
    return since < this.lastSoftAt && (this.seenAt.get(~mark) ?? 0) > since ? 'stale' : 'valid'
  }

  /** What is forgotten becomes a gap, so older values are still doubted. */
  private forgetOlderHalf(): void {
    const oldest = Float64Array.from(this.seenAt.values()).sort()[MOST_REMEMBERED / 2] as Tick
    for (const [mark, seenAt] of this.seenAt) if (seenAt < oldest) this.seenAt.delete(mark)
    this.gapSeenAt = Math.max(this.gapSeenAt, oldest)
    this.gapAskedAt = Math.max(this.gapAskedAt, oldest)
  }

  private async appendNotices(marks: Notices['marks']): Promise<boolean> {
    const { link, key } = this
    const time = link.time()?.latest
    this.unsentNotices = undefined
    const bytes = (): Buffer => Buffer.from(marks.map(([mark, soft]) => noticeOf(mark, soft, time)).join(''), 'latin1')
    const writing: Operation =
      marks.length <= MOST_AT_ONCE ? link.ahead.append(key, bytes()) : link.ahead.increment(key)
    await writing.answered
    if (writing.error?.reason === 'down') throw writing.error
    // A process's first round trip is what tells it the server's time.
    if (time === undefined) this.appendTime()
    return !writing.error && writing.result === true
  }

  private async append(records: readonly string[], notices: ReadonlySet<Notices>): Promise<void> {
    const { evenIfDown } = this.link
    this.unsent = undefined
    const isShort = records.length <= MOST_AT_ONCE
    const appending = isShort ? evenIfDown.append(this.key, Buffer.from(records.join(''), 'latin1')) : undefined
    if (appending) await appending.answered
    if (appending?.error?.reason === 'down') throw appending.error
    let isWhole = appending !== undefined && !appending.error && appending.result
    for (const { sent } of notices) isWhole &&= await sent
    // Raising the counter makes a gap for every reader. It needs no room, so it works on a full server too.
    if (!isWhole) {
      await evenIfDown.increment(this.key, counterStart(this.context.runtime.entropy()))
      this.appendTime()
    }
    // Where processes only write, nobody else would read the log and cut it.
    this.appendedSinceRead += 2 * records.length
    if (this.appendedSinceRead >= KEPT) void this.check()
  }

  /** Says that all before it was no later than now. Nobody waits for it: without it, readers take that for more recent. */
  private appendTime(): void {
    const notice = this.timeNotice()
    if (notice !== '') this.link.append(this.key, Buffer.from(notice, 'latin1'))
  }

  private timeNotice(): string {
    const time = this.link.time()
    return time ? noticeOf(undefined, false, time.latest) : ''
  }

  private accept(item: Item | undefined, askedAt: Tick, time: number): boolean {
    const bytes = item?.value
    if (bytes ? !this.lastRead?.equals(bytes) : this.lastRead) this.noteNewRecords(bytes, askedAt)
    this.times.noteRead(time)
    this.serverTime = this.link.time()?.latest
    this.lastRead = bytes
    this.appendedSinceRead = 0
    if (!this.list || this.list.end - this.list.start > 2 * KEPT) {
      this.repairing ??= this.repair(item).then(() => {
        this.repairing = undefined
      })
    }
    return this.list !== undefined
  }

  private noteNewRecords(bytes: Buffer | undefined, askedAt: Tick): void {
    const [known, list] = [this.list, bytes && parseList(bytes)]
    const continues = known && list && list.id === known.id && list.start <= known.end
    // Replies on two connections may pass each other, so this may be an older state of the same list.
    if (continues && list.end < known.end) return
    this.list = list
    const isWhole = continues && readRecords(list, known.end, (mark, soft) => this.note(mark, soft))
    if (!isWhole) this.doubtAll(askedAt)
    const now = this.context.runtime.now()
    if (list) this.times.accept(list, isWhole ? known.end : undefined, !this.hasSeenList, now)
    else this.times.noteGap(now)
    this.hasSeenList = true
  }

  /** A process that has never seen a log here takes the server for new. Else no job could warm an empty cache. */
  private newLog(): Buffer {
    const id = counterStart(this.context.runtime.entropy())
    return Buffer.from(id + (this.hasSeenList ? this.timeNotice() : FIRST_NOTICE), 'latin1')
  }

  /** Creates a log that is missing, and cuts one that is long. If that fails, the next reader tries again. */
  private async repair(item: Item | undefined): Promise<void> {
    const { link, key } = this
    const list = item && parseList(item.value)
    try {
      if (!list) await link.writeOver(key, item, this.newLog(), 0)
      else if (list.end - list.start > LONGEST || list.end > MOST_RECORDS) await link.delete(key)
      // Ahead of this process's own next notice, which would make the `cas` fail.
      else if (list.end - list.start > KEPT) await link.ahead.writeOver(key, item, trimmed(list, KEPT), 0)
    } catch {}
  }
}
