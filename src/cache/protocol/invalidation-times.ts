import type { Link } from '../../store/link'
import { ageOfStamp, type ChangeList, type Mark, readTimes, shortMarkOf } from '../format/change-log'

/** So many marks are remembered at least, and at most twice as many. */
const REMEMBERED = 8192

/**
 * When the keys and tags of one server were last invalidated, at the latest, by this process's clock. It errs late, so that
 * `replicaLag` errs towards a shorter life.
 */
export class InvalidationTimes {
  /** By short mark, or for a soft invalidation its complement. */
  private recent = new Map<number, number>()
  private older = new Map<number, number>()
  private latestOfRecent = -Infinity
  private latestOfOlder = -Infinity
  /** Anything may have been invalidated until then, for all that this process knows. */
  private unknownUntil = -Infinity
  /** When the last read of the log was asked for. What that did not show came later. */
  private lastReadAt = -Infinity

  constructor(private readonly link: Link) {}

  /** The last invalidation of any of `marks` that this process knows of. */
  lastOf(marks: readonly Mark[], soft: boolean): number {
    let last = -Infinity
    for (const mark of marks) {
      const key = soft ? ~shortMarkOf(mark) : shortMarkOf(mark)
      last = Math.max(last, this.recent.get(key) ?? this.older.get(key) ?? last)
    }
    return last
  }

  /** As `lastOf`, but a hard invalidation that the process may have missed counts too. */
  lastPossibleOf(marks: readonly Mark[]): number {
    return Math.max(this.unknownUntil, this.lastOf(marks, false))
  }

  note(mark: Mark, soft: boolean, time: number): void {
    const key = soft ? ~shortMarkOf(mark) : shortMarkOf(mark)
    this.recent.set(key, Math.max(time, this.recent.get(key) ?? this.older.get(key) ?? time))
    this.latestOfRecent = Math.max(this.latestOfRecent, time)
    if (this.recent.size < REMEMBERED) return
    this.noteGap(this.latestOfOlder)
    this.older = this.recent
    this.latestOfOlder = this.latestOfRecent
    this.recent = new Map()
  }

  noteGap(time: number): void {
    this.unknownUntil = Math.max(this.unknownUntil, time)
  }

  noteRead(askedAt: number): void {
    this.lastReadAt = askedAt
  }

  /** Takes in the records of `list` from position `from` on. Without `from`, what came before the list is unknown. */
  accept(list: ChangeList, from: number | undefined, isFirstList: boolean, now: number): void {
    const serverTime = this.link.time()
    const { lastReadAt } = this
    // Going backwards, so that a record without a time of its own is bounded by the next that has one.
    let bound = now
    const isFromStart = readTimes(list, from ?? list.start, (mark, soft, stamp) => {
      if (stamp && serverTime) bound = Math.min(now, Math.max(lastReadAt, now - ageOfStamp(stamp, serverTime.earliest)))
      if (mark !== undefined) this.note(mark, soft, bound)
    })
    if (from === undefined && !(isFromStart && isFirstList)) this.noteGap(isFromStart ? now : bound)
  }
}
