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
/** Most generations are quick queries. So another process's is first polled soon, and the pause then doubles. */
const FIRST_PAUSE = 3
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

/** The watches of one owner. */
interface Group {
  /** Each with when it was last polled, and the least recent first. */
  readonly watches: Map<Watch, Tick>
  leaveRound?: Cancel
}

/** The groups that are polled together next. */
interface Round {
  readonly groups: Set<Group>
  readonly cancelTimer: Cancel
}

/** Polls one server for all the generations that this process is waiting for. */
export class Poller {
  private readonly byOwner = new BusyMap<string, Group>()
  /** By their pause. */
  private readonly rounds = new Map<number, Round>()

  constructor(
    private readonly link: Link,
    private readonly context: Context,
    private readonly changes: ChangeLog,
  ) {}

  /** Polls until the function that it returns is called. */
  watch(watch: Watch): Cancel {
    const group = this.byOwner.get(watch.owner) ?? { watches: new Map<Watch, Tick>() }
    group.watches.set(watch, tick())
    if (group.watches.size === 1) {
      this.byOwner.set(watch.owner, group)
      this.pollAfter(watch.until === 'released' ? FIRST_PAUSE : POLL_INTERVAL, group)
    }
    return () => {
      if (!group.watches.delete(watch) || group.watches.size > 0) return
      this.byOwner.delete(watch.owner)
      group.leaveRound?.()
    }
  }

  /** Groups with the same pause share one timer, and so one round trip, however many there are. */
  private pollAfter(pause: number, group: Group): void {
    const round = this.rounds.get(pause) ?? this.planRound(pause)
    round.groups.add(group)
    group.leaveRound = () => {
      round.groups.delete(group)
      if (round.groups.size > 0 || round !== this.rounds.get(pause)) return
      round.cancelTimer()
      this.rounds.delete(pause)
    }
  }

  private planRound(pause: number): Round {
    const groups = new Set<Group>()
    const pollAndGoOn = async (group: Group): Promise<void> => {
      await this.pollGroup(group.watches)
      if (group.watches.size > 0) this.pollAfter(Math.min(2 * pause, POLL_INTERVAL), group)
    }
    const cancelTimer = this.context.runtime.after(pause, () => {
      this.rounds.delete(pause)
      for (const group of groups) void pollAndGoOn(group)
    })
    const round = { groups, cancelTimer }
    this.rounds.set(pause, round)
    return round
  }

  /**
   * The keys of a batch are stored and released together, so a few of them, in turn, speak for the rest. A key that is
   * invalidated or set on its own is in the change log, and is read too.
   */
  private async pollGroup(group: Map<Watch, Tick>): Promise<void> {
    if (group.size > SAMPLE) void this.changes.check()
    const due: Watch[] = []
    for (const [watch, polledAt] of group) {
      if (due.length < SAMPLE || this.changes.validitySince(polledAt, watch.mark, []) !== 'valid') due.push(watch)
    }
    const hasOthers = due.length < group.size
    if ((await this.poll(group, due)) && hasOthers) await this.poll(group, [...group.keys()])
  }

  /** True if any has ended. */
  private async poll(group: Map<Watch, Tick>, watches: readonly Watch[]): Promise<boolean> {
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
