import type { BusyLists } from '../../base/busy-map'
import type { Cancel, Runtime } from '../../base/runtime'
import type { Tick } from '../../base/tick'
import { markOf } from '../format/change-log'
import { POLL_INTERVAL, type Watch } from '../protocol/poller'
import type { Found } from '../protocol/read'
import type { Location } from '../protocol/servers'
import type { Copy } from './copies'
import type { Failure, Run } from './run'

/** How a flight ended. A waiter who may not have it, or for whom it holds nothing, reads the key again. */
export interface FlightResult {
  readonly copy?: Copy | undefined
  readonly failure?: Failure
  /** When the generation began. A `refresh` takes only what began after its call. */
  readonly startedAt: Tick
  /**
   * It is for callers who arrived before this, since a later one may have come after an invalidation. For a stored result
   * it is when the commit began, and for one that an invalidation kept out of the store, when the generation began.
   */
  readonly validAt: Tick
  /** The generation ran out of time, as the last of so many in a row. */
  readonly overdue?: number
}

/** Wakes a waiter without an answer. That is how another process's result arrives: the waiter reads it from the store. */
export const READ_AGAIN: FlightResult = { startedAt: 0, validAt: 0 }

/**
 * - `queued`: its first caller waits for a slot of `maxGenerations`.
 * - `claiming`: its first caller is trying for the lock.
 * - `generating`: this process generates.
 * - `following`: another process has the lock.
 * - `overdue`: its waiters have given up taking over, and wait for a late result. Nobody new joins.
 * - `cooling`: a generation has just failed. Callers with an old value use that, and start no other.
 */
type State = 'queued' | 'claiming' | 'generating' | 'following' | 'overdue' | 'cooling' | 'over'

/** One process's work to replace one head, which all its callers of that key share. */
export class Flight {
  private current: State = 'claiming'
  private run: Run<unknown> | undefined
  private hasLease = false
  private lockOwner = ''
  private waiters: Set<(result: FlightResult) => void> | undefined
  private stopPolling: Cancel | undefined
  private cancelTimer: Cancel | undefined

  constructor(
    private readonly runtime: Runtime,
    private readonly flights: BusyLists<Flight>,
    readonly location: Location,
    /** What its first caller read. Undefined if the store could not be read, as is `headId`. */
    private readonly found: Found | undefined,
    readonly headId: string | undefined,
    readonly needsLock: boolean,
  ) {}

  get state(): State {
    return this.current
  }

  /** Whether it is the work that a caller needs, who has just read the key and `found` this. */
  covers(location: Location, found: Found | undefined): boolean {
    const { run, current } = this
    if (location.server !== this.location.server || current === 'overdue') return false
    if (found?.head) return found.head.id === this.headId
    // From here on the caller found no head, or could not read the store.
    const isStoreDown = found === undefined
    const isPlacingHead = !this.found?.head && (current === 'claiming' || current === 'queued')
    if (!run) return isStoreDown || isPlacingHead
    // If the run had a head and that is gone, the key was invalidated, and the result can't be stored.
    return (isStoreDown || !this.hasLease) && run.localValidity() !== 'invalid'
  }

  join(wake: (result: FlightResult) => void): Cancel {
    if (this.current === 'over' || this.current === 'cooling') wake(READ_AGAIN)
    else {
      this.waiters ??= new Set()
      this.waiters.add(wake)
      this.poll()
    }
    return () => {
      // Entering the same state again stops the polling, now that nobody waits.
      if (this.waiters?.delete(wake) && this.waiters.size === 0) this.enter(this.current)
    }
  }

  /** `owner` is the id under which its first caller locks. */
  generate(run: Run<unknown>, hasLease: boolean, owner: string): void {
    this.run = run
    this.hasLease = hasLease
    this.lockOwner = owner
    this.enter('generating')
  }

  follow(lockOwner: string): void {
    this.lockOwner = lockOwner
    this.enter('following')
  }

  /** Wakes the waiters, and ends after `milliseconds` and `then`. */
  cool(milliseconds: number, result = READ_AGAIN, then?: () => unknown): void {
    if (this.current === 'over') return
    this.enter('cooling', result)
    this.cancelTimer = this.runtime.after(milliseconds, async () => {
      await then?.()
      this.end()
    })
  }

  end(result = READ_AGAIN): void {
    this.enter('over', result)
  }

  /** Moves on, unless it is over. With a `result`, the waiters are woken. */
  enter(state: State, result?: FlightResult): void {
    if (this.current === 'over') return
    const woken = result && this.waiters
    this.current = state
    this.stopPolling?.()
    this.cancelTimer?.()
    this.stopPolling = this.cancelTimer = undefined
    if (result) this.waiters = undefined
    if (state === 'over') this.flights.remove(this.location.key, this)
    // Only polling ends these, so they end by themselves once nobody waits. Until then, they spare callers a claim.
    if (state === 'following' || state === 'overdue') {
      this.cancelTimer = this.runtime.after(POLL_INTERVAL, () => this.waiters?.size || this.end())
    }
    this.poll()
    if (woken) for (const wake of woken) wake(result)
  }

  /** Even our own generation is polled: a holder whom we took over from may store its value first. */
  private poll(): void {
    const { current, headId, location } = this
    if (this.stopPolling || !this.waiters?.size || headId === undefined) return
    if (current !== 'generating' && current !== 'following' && current !== 'overdue') return
    let until: Watch['until'] = 'stored'
    if (current === 'following') until = 'released'
    if (current === 'overdue' && this.hasLease) until = 'takenOver'
    const onEnd = (): void => this.enter(current === 'generating' ? current : 'over', READ_AGAIN)
    const watch = {
      name: location.name,
      mark: markOf(location.plainName),
      headId,
      owner: this.lockOwner,
      until,
      invalidHeadId: this.found?.invalidHead?.id,
      onEnd,
    }
    this.stopPolling = location.server.poller.watch(watch)
  }
}
