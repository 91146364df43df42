import { BusyMap } from '../../base/busy-map'
import type { Cancel } from '../../base/runtime'
import { type Tick, tick } from '../../base/tick'
import type { Link } from '../../store/link'
import type { Read } from '../../store/operation'
import type { Mark } from '../format/change-log'
import { decodeHead } from '../format/head'
import { decodeLock } from '../format/items'
import type { ChangeLog } from './change-log'
import type { Context } from './context'

export const POLL_INTERVAL = 25
/** So many keys of one batch are read in each poll. */
const SAMPLE = 8

/** A generation that callers of this process are waiting for. */
export interface Watch {
  /** The key of the head in the store, and the mark under which the change log lists a `delete` or `set` of it. */
  readonly name: string
  readonly mark: Mark
  /** The head that is being replaced. */
  readonly headId: string
  /** The owner of the lock. The keys of a batch have the same. */
  readonly owner: string
  /**
   * - `released`: the lock is no longer held, or the head has changed.
   * - `takenOver`: the lock is no longer overdue, or the head has changed.
   * - `stored`: another generation has stored a value.
   */
  readonly until: 'released' | 'takenOver' | 'stored'
  /** An invalidated head that a full server may have kept. It is no new value. */
  readonly invalidHeadId: string | undefined
  onEnd(): void
}

/** Watches, each with when it was last polled, and the least recent first. */
type Group = Map<Watch, Tick>

/** Polls one server for all the generations that this process is waiting for. */
export class Poller {
  private readonly byOwner = new BusyMap<string, Group>()
  private count = 0
  private cancelTimer: Cancel | undefined

  constructor(
    private readonly link: Link,
    private readonly context: Context,
    private readonly changes: ChangeLog,
  ) {}

  /** Polls until the function that it returns is called. */
  watch(watch: Watch): Cancel {
    const group: Group = this.byOwner.get(watch.owner) ?? new Map()
    this.byOwner.set(watch.owner, group.set(watch, tick()))
    if (this.count++ === 0) this.pollLater()
    return () => {
      if (!group.delete(watch)) return
      if (group.size === 0) this.byOwner.delete(watch.owner)
      if (--this.count === 0) this.cancelTimer?.()
    }
  }

  private pollLater(): void {
    this.cancelTimer?.()
    this.cancelTimer = this.context.runtime.after(POLL_INTERVAL, async () => {
      const timer = this.cancelTimer
      await Promise.all(this.byOwner.values().map((group) => this.pollGroup(group)))
      if (this.count > 0 && this.cancelTimer === timer) this.pollLater()
    })
  }

  /**
   * The keys of a batch are stored and released together, so a few of them, in turn, speak for the rest. A key that is
   * invalidated or set on its own is in the change log, and is read too.
   */
  private async pollGroup(group: Group): Promise<void> {
    if (group.size > SAMPLE) void this.changes.check()
    const due: Watch[] = []
    for (const [watch, polledAt] of group) {
      if (due.length < SAMPLE || this.changes.validitySince(polledAt, watch.mark, []) !== 'valid') due.push(watch)
    }
    const hasOthers = due.length < group.size
    if ((await this.poll(group, due)) && hasOthers) await this.poll(group, [...group.keys()])
  }

  /** True if any has ended. */
  private async poll(group: Group, watches: readonly Watch[]): Promise<boolean> {
    const { link } = this
    const polledAt = tick()
    const polls = watches.map((watch) => {
      group.delete(watch)
      group.set(watch, polledAt)
      const head = link.get(watch.name)
      return {
        watch,
        head,
        lock: watch.until === 'stored' ? undefined : link.get(this.context.names.lock(watch.headId)),
      }
    })
    await polls[0]?.head.answered
    const ended = polls.filter(({ watch, head, lock }) => group.has(watch) && hasEnded(watch, head, lock))
    for (const { watch } of ended) watch.onEnd()
    return ended.length > 0
  }
}

/** A read that failed counts as a missing item. The waiters' own reads will meet the failure again, and report it. */
function hasEnded({ name, headId, until, invalidHeadId }: Watch, headRead: Read, lockRead: Read | undefined): boolean {
  const head = headRead.error ? undefined : decodeHead(name, headRead.result?.value)
  if (until === 'stored') return head?.kind === 'stored' && head.id !== headId && head.id !== invalidHeadId
  const lock = lockRead?.error ? undefined : lockRead?.result
  const state = lock && decodeLock(lock.value).state
  // An overdue lock may expire before anyone takes it over.
  return head?.id !== headId || (until === 'released' ? state !== 'held' : lock !== undefined && state !== 'overdue')
}
