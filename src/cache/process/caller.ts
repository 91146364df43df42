import { Overloaded, WaitTimeout, withRetryAfter } from '../../base/errors'
import { merged } from '../../base/merged'
import type { Cancel } from '../../base/runtime'
import { type Tick, tick } from '../../base/tick'
import type { MissReason } from '../events'
import type { Job, Result } from '../job'
import type { Location } from '../protocol/servers'
import { type Copy, MAX_HOPS } from './copies'
import type { Core } from './core'
import { type Flight, type FlightResult, READ_AGAIN } from './flight'
import { type Failure, type NamedTags, namedTagsOf } from './run'
import type { Scope } from './scope'
import type { View } from './view'

const MAX_WAITERS = 100_000
/** A wait that lasts so long is logged. */
const LONG_WAIT = 3000

/**
 * How often a caller starts over for each reason, so that none holds it up for ever.
 *
 * | Reason     | What happened                                     | At the limit, the caller          |
 * | ---------- | ------------------------------------------------- | --------------------------------- |
 * | `replaced` | The head that it read was invalidated or replaced | generates without the lock        |
 * | `empty`    | Reads in a row found no head                      | generates without the lock        |
 * | `aborted`  | The generation ended because its own caller left  | fails with that error             |
 * | `overdue`  | Generations in a row ran out of time              | leaves takeovers to later callers |
 *
 * An invalidation can cost two empty reads, as processes race to create its tag again. The last row is what stops
 * generators that ask for each other's keys: each takeover would start the cycle anew.
 */
export const RETRY_LIMITS = { replaced: 3, empty: 7, aborted: 3, overdue: 3 } as const

interface Options {
  /** With `earlyRefresh`, how much sooner than its ttl this caller finds a value stale. */
  readonly earliness?: number
  /** The generator that the call comes from, if that can be known. */
  readonly scope?: Scope | undefined
  /** It takes only a value whose generation began after the call, and its failure leaves the key as it was. */
  readonly isRefresh?: boolean
  /** Once its own generator runs, it ends as that does: not in the background, and with no old value for a failure. */
  readonly wantsOwnResult?: boolean
}

/** One call on its way through the cache: what it has seen, what it may be served, and how long it waits. */
export class Caller<T> {
  /** The job's key, until an entry names another. */
  key: string
  readonly scope: Scope | undefined
  readonly isRefresh: boolean
  readonly wantsOwnResult: boolean
  readonly retries = { replaced: 0, empty: 0, aborted: 0, overdue: 0 }
  /** Its last read, without a value that is for other callers. */
  view: View<T> | undefined
  /** The key had an old value when this caller first found nothing fresh. */
  hadOld = false
  /** What it was rejected with, if that was a generation's error. */
  failure: Failure | undefined
  /** Its generator has been called, or may yet be in the background. */
  hasGenerator = false
  isAnswered = false
  private readonly arrival: Tick = tick()
  private readonly earliness: number
  private named: NamedTags | undefined
  private firstLocation: Location | undefined
  /** The id of the head in its last read: null for none, undefined if there was no such read. */
  private lastHeadId: string | null | undefined
  private sawNewHead = false
  private hops = 0
  private hasMissed = false
  /** `maxWait` runs from its first wait, through all that follow. */
  private cancelMaxWait: Cancel | undefined
  private isOutOfTime = false
  private awaited: 'slot' | Flight | undefined
  private interrupt: (() => void) | undefined

  constructor(
    private readonly core: Core,
    readonly job: Job<T>,
    { earliness = 0, scope, isRefresh = false, wantsOwnResult = false }: Options = {},
  ) {
    this.key = job.key
    this.earliness = earliness
    this.scope = scope
    this.isRefresh = isRefresh
    this.wantsOwnResult = wantsOwnResult
  }

  get hasWaited(): boolean {
    return this.cancelMaxWait !== undefined
  }

  get skipsLock(): boolean {
    return this.retries.replaced >= RETRY_LIMITS.replaced || this.retries.empty >= RETRY_LIMITS.empty
  }

  tagsAt(location: Location): NamedTags {
    this.named ??= namedTagsOf(this.job, location)
    return this.named
  }

  /** Takes in a read. Undefined if its value is for other callers and names another key, which is to be read instead. */
  see(view: View<T>): View<T> | undefined {
    const elsewhere = view.copy && this.job.elsewhere?.(view.copy.value)
    this.view = elsewhere === undefined ? view : { ...view, copy: undefined }
    if (elsewhere !== undefined && this.hops++ < MAX_HOPS) {
      this.key = elsewhere
      this.lastHeadId = undefined
      return undefined
    }
    const headId = view.found && (view.found.head?.id ?? null)
    const isChange = this.lastHeadId !== undefined && headId !== undefined && headId !== this.lastHeadId
    if (isChange && this.lastHeadId !== null) this.retries.replaced++
    this.retries.empty = headId === null ? this.retries.empty + 1 : 0
    this.sawNewHead = isChange && headId !== null
    this.lastHeadId = headId
    this.firstLocation ??= view.location
    if (!this.hasMissed) this.hadOld = this.view.copy !== undefined
    return this.view
  }

  /**
   * The value in its last read, if that is fresh. A value that was stored since its read before counts as fresh whatever
   * its ttl, or waiters on a very short ttl would each generate in turn.
   */
  fresh(): Copy<T> | undefined {
    const copy = this.view?.copy
    if (!copy) return undefined
    const isJustStored = this.sawNewHead && copy.head?.id === this.lastHeadId && !copy.isWithheld
    if (!this.isRefresh) return isJustStored || copy.isFresh(this.core.runtime.now(), this.earliness) ? copy : undefined
    // A refresh accepts another caller's value only once it has seen the head replaced twice. The first new value may be
    // from a generation that was already running, but the second began after the first was stored. So a fleet that
    // refreshes at one moment shares two generations.
    const beganAfterArrival = this.retries.replaced >= 2 && !copy.times.wasSet && this.firstLocation?.isCurrent
    return isJustStored && beganAfterArrival ? copy : undefined
  }

  /** The value to serve while another caller generates. */
  old(): Copy<T> | undefined {
    const copy = this.isRefresh ? undefined : this.view?.copy
    return copy?.isWithinStaleTtl(this.core.runtime.now(), this.job.policy) ? copy : undefined
  }

  /** The value to serve in place of a failure. */
  fallback(): Copy<T> | undefined {
    const { policy } = this.job
    if (this.isRefresh || this.wantsOwnResult) return undefined
    const copy = this.view?.copy
    if (copy?.isWithinStaleIfError(this.core.runtime.now(), policy)) return copy
    return policy.background === false ? undefined : this.old()
  }

  isAnsweredBy(copy: Copy): copy is Copy<T> {
    return !copy.isWithheld && this.job.elsewhere?.(copy.value as T) === undefined
  }

  /** Whether it leaves the work to `flight`. */
  follows(flight: Flight): boolean {
    const { state } = flight
    // The generator that it comes from may hold the very slot that the flight is waiting for.
    if (state === 'queued' && this.scope) return false
    if (state === 'cooling') return this.fallback() !== undefined
    // A caller who has given up on the lock still shares any generation of this process that is sure to run.
    return !this.skipsLock || state === 'generating' || !flight.needsLock
  }

  /** For a value that it has not waited for, fresh or old. */
  serve(entry: Copy<T>): Result<T> {
    const isFresh = entry.isFresh(this.core.runtime.now())
    if (!this.isAnswered) this.core.events[isFresh ? 'hit' : 'staleHit'].emit(this.job.subject)
    this.isAnswered = true
    return { outcome: isFresh ? 'fresh' : 'stale', entry }
  }

  serveFresh(entry: Copy<T>): Result<T> {
    return this.hasWaited ? { outcome: 'waited', entry, hadOld: this.hadOld } : this.serve(entry)
  }

  fail(failure: Failure): never {
    this.failure = failure
    throw failure.error
  }

  /** It has to generate or wait. */
  countMiss(): void {
    if (!this.hasMissed && !this.isAnswered)
      this.core.events.miss.emit(merged(this.job.subject, { reason: this.missReason() }))
    this.hasMissed = true
  }

  /** Waits for `flight`, and resolves with its result if this caller may have that. */
  async waitFor(flight: Flight): Promise<FlightResult> {
    const { arrival, retries } = this
    const join = (wake: (result: FlightResult) => void): Cancel => flight.join(wake)
    // Accept a result only if this caller arrived before it was last known to be valid. Else an invalidation may have
    // resolved in between, and the caller must not get data from before that.
    const accepts = ({ startedAt, validAt }: FlightResult): boolean =>
      arrival < validAt && (!this.isRefresh || startedAt > arrival)
    let result = await this.wait(flight, join)
    // Whoever can use the late result of an overdue flight goes on waiting. The others take over.
    if (flight.state === 'overdue' && result.overdue && accepts(result)) result = await this.wait(flight, join)
    retries.overdue = result.overdue ?? 0
    if (result.failure?.isAbort && ++retries.aborted < RETRY_LIMITS.aborted) return READ_AGAIN
    return accepts(result) ? result : READ_AGAIN
  }

  /** Waits until `join` calls back, or `maxWait` is over. */
  async wait(awaited: 'slot' | Flight, join: (wake: (result: FlightResult) => void) => Cancel): Promise<FlightResult> {
    const { core, job } = this
    const { maxWait, generationTime } = job.policy
    if (core.waiters >= MAX_WAITERS) throw withRetryAfter(new Overloaded(MAX_WAITERS))
    if (!this.hasWaited) {
      this.countMiss()
      core.events.wait.emit(job.subject)
      this.startMaxWait()
    }
    core.waiters++
    this.awaited = awaited
    job.onWait?.(true)
    const waiting = new Promise<FlightResult | undefined>((resolve) => {
      if (this.isOutOfTime) return resolve(undefined)
      const leave = join(resolve)
      const interrupt = (): void => {
        leave()
        resolve(undefined)
      }
      this.interrupt = interrupt
    })
    const result = await (core.tracer ? core.tracer('wait', job, () => waiting) : waiting)
    this.awaited = undefined
    core.waiters--
    job.onWait?.(false)
    if (result) return result
    const error = withRetryAfter(new WaitTimeout(maxWait))
    if (maxWait < generationTime) throw error
    // A generation has had all its time and made nothing. That is a failure, for which an old value may be served.
    return { failure: { error }, startedAt: Infinity, validAt: Infinity }
  }

  /** Call this once it has been answered. */
  end(): void {
    this.cancelMaxWait?.()
  }

  private startMaxWait(): void {
    const { runtime } = this.core
    const { maxWait } = this.job.policy
    const expire = (): void => {
      this.isOutOfTime = true
      this.interrupt?.()
    }
    const warn = (): void => {
      this.logLongWait()
      this.cancelMaxWait = runtime.after(maxWait - LONG_WAIT, expire)
    }
    this.cancelMaxWait = maxWait > LONG_WAIT ? runtime.after(LONG_WAIT, warn) : runtime.after(maxWait, expire)
  }

  private logLongWait(): void {
    const { awaited } = this
    if (!awaited) return
    const state = awaited === 'slot' ? 'queued' : awaited.state
    const generation = `a generation in ${state === 'following' ? 'another' : 'this'} process`
    this.core.limitedLog.warn(
      { ...this.job.subject, waitsFor: state === 'queued' ? 'a slot of maxGenerations' : generation },
      'dogpile: a caller has waited for 3 s; if it holds a database connection that a generator needs, use smartCache.transaction',
    )
  }

  private missReason(): MissReason {
    const { found, copy, location } = this.view as View<T>
    if (!found) return 'store-down'
    if (copy) return 'stale'
    if (found.invalidHead) return 'invalidated'
    // A deleted head leaves no trace, and an invalid one may just have been replaced. So the change log has to tell.
    const { times } = location.server.changes
    const { ttl, staleTtl, generationTime } = this.job.policy
    const now = this.core.runtime.now()
    const wasDeleted = times.lastOf([location.mark], false) > now - ttl - staleTtl
    const isBeingReplaced = found.head?.kind === 'vacant'
    const byTag = isBeingReplaced && times.lastOf(this.tagsAt(location).set.marks, false) > now - generationTime
    return wasDeleted || byTag ? 'invalidated' : 'absent'
  }
}
