import { type Tick, tick } from '../base/tick'
import type { Context } from './context'
import { plainKeyOf, versionsTagOf } from './entry/names'
import type { Asker, View } from './entry/reader'
import type { Failure, Flight, Outcome } from './generation/flight'
import type { Inputs } from './generation/inputs'
import { TagSet } from './invalidation/tag-set'
import type { Job, Result } from './job'
import { MAX_HOPS } from './local/copies'
import type { Copy } from './local/copy'
import { withinTagLimit } from './policy'
import type { Place } from './servers'
import { Wait, type Waiters } from './wait'

/** So many heads may be invalidated or evicted under a caller before it stops leaving the work to others. */
const PATIENCE = 3
/**
 * So many reads in a row may find no head, though the caller has written one after each. A tag is invalidated; A and B both
 * start it; the loser's placeholder is void. So each invalidation, like an empty server, may cost two reads.
 */
const MOST_EMPTY_READS = 2 * PATIENCE + 1

/** One caller on its way through the cache: what it has seen, and what it may be served. */
export class Caller<T> implements Asker<T> {
  private currentKey: string
  private readonly arrival: Tick = tick()
  private named: TagSet | undefined
  /** What its last read found: a head's id, null for no head, undefined if there was no such read. */
  private lastHeadId: string | null | undefined
  /** The last read found a value that the one before did not. */
  private sawNewHead = false
  private headChanges = 0
  private firstPlace: Place | undefined
  private emptyReads = 0
  private hops = 0
  private sawNoStore = false
  private sawOld = false
  private hasMissed = false
  private isAnswered = false
  private failedWith: Failure | undefined
  private waiting: Wait | undefined

  constructor(
    private readonly context: Context,
    private readonly waiters: Waiters,
    readonly job: Job<T>,
    private readonly eagerness: number,
    /** The generation that it comes from, if that can be known. */
    readonly outer: Inputs | undefined,
  ) {
    this.currentKey = job.key
  }

  get key(): string {
    return this.currentKey
  }

  /** The key had an old value when this caller first found nothing fresh. */
  get hadOld(): boolean {
    return this.sawOld
  }

  /** What it was rejected with, unless that was no generation's error. */
  get failure(): Failure | undefined {
    return this.failedWith
  }

  /** Its last read did not reach the store. */
  get isCutOff(): boolean {
    return this.sawNoStore
  }

  /** So many generations in a row have run out of time, each taken over from the one before, the last by this caller. */
  get timeouts(): number {
    return this.waiting?.timeouts ?? 0
  }

  /** It generates without the lock, so that a stream of invalidations or evictions can't hold it up for ever. */
  get isOutOfPatience(): boolean {
    return this.headChanges >= PATIENCE || this.emptyReads >= MOST_EMPTY_READS
  }

  /** The tags that the job names before it generates. */
  tags(): TagSet {
    if (this.named) return this.named
    const { job } = this
    const more = job.tags?.() ?? []
    const tags = more.length > 0 ? withinTagLimit([...job.policy.tags, ...more], 'tags') : job.policy.tags
    this.named = TagSet.named(job.groups?.() ?? [], tags)
    const plainKey = plainKeyOf(job.key)
    if (plainKey !== job.key) this.named = this.named.withOwn(versionsTagOf(this.context.names.head(plainKey)))
    return this.named
  }

  /** True if the view's value is for other callers, and this one has moved on to the key that it names. */
  movesOn({ copy }: View<T>): boolean {
    const key = copy && this.hops < MAX_HOPS ? this.job.elsewhere?.(copy.value) : undefined
    if (key === undefined) return false
    this.currentKey = key
    this.hops++
    this.lastHeadId = undefined
    return true
  }

  /** Takes note of a view. Returns it without a value that is for other callers. */
  see(view: View<T>): View<T> {
    const headId = view.snapshot && (view.head?.id ?? null)
    const isForOthers = view.copy !== undefined && !this.isAnsweredBy(view.copy)
    const isChange = this.lastHeadId !== undefined && headId !== undefined && headId !== this.lastHeadId
    this.firstPlace ??= view.place
    this.sawNewHead = isChange && headId !== null
    if (isChange && this.lastHeadId !== null) this.headChanges++
    this.emptyReads = headId === null ? this.emptyReads + 1 : 0
    if (!this.hasMissed) this.sawOld = view.copy !== undefined && !isForOthers
    this.lastHeadId = headId
    this.sawNoStore = !view.snapshot
    return isForOthers ? { ...view, copy: undefined } : view
  }

  /** A value stored since the caller last looked is as fresh as it will get, whatever a short ttl or a clock says. */
  fresh({ copy }: View<T>): Copy<T> | undefined {
    const isJustStored = this.sawNewHead && copy?.head?.id === this.lastHeadId && !copy?.isWithheld
    if (this.job.refreshes) return isJustStored && this.beganAfterArrival(copy) ? copy : undefined
    return isJustStored || copy?.isFresh(this.context.runtime.now(), this.eagerness) ? copy : undefined
  }

  /** The value to serve while another caller generates. */
  old({ copy }: View<T>): Copy<T> | undefined {
    return !this.job.refreshes && copy?.isServable(this.context.runtime.now(), this.job.policy) ? copy : undefined
  }

  /** The value to serve in place of a failure. */
  standIn(view: View<T>): Copy<T> | undefined {
    if (this.job.refreshes) return undefined
    if (view.copy?.canStandIn(this.context.runtime.now(), this.job.policy)) return view.copy
    return this.job.policy.background === false ? undefined : this.old(view)
  }

  /** Whether the caller leaves the work to `flight`. */
  follows(flight: Flight, view: View<T>): boolean {
    if (!flight.concerns(view)) return false
    // Its own generation may hold the very slot that the flight is waiting for.
    if (flight.state === 'queued' && this.outer) return false
    if (flight.state === 'cooling') return this.standIn(view) !== undefined
    return flight.isOurs || !this.isOutOfPatience
  }

  isAnsweredBy(copy: Copy<T>): boolean {
    return this.job.elsewhere?.(copy.value) === undefined
  }

  /** The value that a flight ended with, if this caller may have it. */
  shareOf({ copy }: Outcome): Copy<T> | undefined {
    return copy && !copy.isWithheld && this.isAnsweredBy(copy as Copy<T>) ? (copy as Copy<T>) : undefined
  }

  serveFresh(entry: Copy<T>): Result<T> {
    return this.waiting ? { outcome: 'waited', entry, hadOld: this.sawOld } : this.serve(entry)
  }

  /** For a value that the caller has not waited for, fresh or old. */
  serve(entry: Copy<T>): Result<T> {
    const isFresh = entry.isFresh(this.context.runtime.now())
    if (!this.isAnswered) this.context.events[isFresh ? 'hit' : 'staleHit'].emit(this.job.subject)
    this.isAnswered = true
    return { outcome: isFresh ? 'fresh' : 'stale', entry }
  }

  fail(failure: Failure): never {
    this.failedWith = failure
    throw failure.error
  }

  /** The caller has to generate or wait. */
  miss(): void {
    if (!this.hasMissed && !this.isAnswered) this.context.events.miss.emit(this.job.subject)
    this.hasMissed = true
  }

  /** The caller is about to wait. The first time, that is counted and `maxWait` begins. */
  wait(): Wait {
    const { context, waiters, job } = this
    waiters.checkRoom()
    if (this.waiting) return this.waiting
    this.miss()
    context.events.wait.emit(job.subject)
    this.waiting = new Wait(context, waiters, job, this.arrival)
    return this.waiting
  }

  end(): void {
    this.waiting?.end()
  }

  /**
   * The caller finds head 1; then head 2, whose generation may have been under way; then head 3. That was written against
   * head 2 or a later one, so it began after the first read. Else a fleet that refreshes at one moment would take turns.
   */
  private beganAfterArrival(justStored: Copy<T> | undefined): boolean {
    return this.headChanges >= 2 && !justStored?.times.wasSet && this.firstPlace?.isCurrent === true
  }
}
