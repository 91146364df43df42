import { Overloaded, WaitTimeout, withRetryAfter } from '../base/errors'
import type { Context, Tick } from './context'
import type { Copy } from './copy'
import type { Flight, Outcome } from './flight'
import { MAX_HOPS } from './hit'
import type { Job, Result } from './job'
import type { View } from './reader'
import type { Cancel } from './runtime'

const MAX_WAITERS = 100_000
/** So many heads may be invalidated or evicted under a caller before it stops leaving the work to others. */
const PATIENCE = 3

/** One caller on its way through the cache: what it has seen, and what it may be served. */
export class Call<T> {
  key: string
  /** The key had an old value when this caller first found nothing fresh. */
  hadOld = false
  private readonly arrival: Tick
  private lastHeadId: string | undefined
  private headChanges = 0
  private hops = 0
  private hasMissed = false
  private hasWaited = false
  private isAnswered = false
  private isOutOfTime = false
  private interrupt: (() => void) | undefined
  private cancelDeadline: Cancel | undefined

  constructor(
    private readonly context: Context,
    readonly job: Job<T>,
    private readonly eagerness: number,
  ) {
    this.key = job.key
    this.arrival = context.tick()
  }

  get isStarved(): boolean {
    return this.headChanges >= PATIENCE
  }

  /** True if the view's value is for other callers, and this one has moved on to the key that it names. */
  movesOn({ copy }: View<T>): boolean {
    const key = copy && this.hops < MAX_HOPS ? this.job.elsewhere?.(copy.value) : undefined
    if (key === undefined) return false
    this.key = key
    this.hops++
    this.lastHeadId = undefined
    return true
  }

  /** Takes note of a view. Returns it without a value that is for other callers. */
  see(view: View<T>): View<T> & { readonly isNew: boolean } {
    const isNew = this.lastHeadId !== undefined && view.head !== undefined && view.head.id !== this.lastHeadId
    const copy = view.copy && this.isAnsweredBy(view.copy) ? view.copy : undefined
    if (isNew) this.headChanges++
    if (!this.hasMissed) this.hadOld = copy !== undefined
    this.lastHeadId = view.head?.id
    return { key: view.key, name: view.name, link: view.link, head: view.head, copy, isNew }
  }

  /** A value stored since the caller last looked is as fresh as it will get, whatever a short ttl or a clock says. */
  fresh({ copy, isNew }: View<T> & { readonly isNew: boolean }): Copy<T> | undefined {
    const justStored = isNew && copy?.origin.headId === this.lastHeadId && !copy?.origin.withheld
    return justStored || copy?.isFresh(this.context.runtime.now(), this.eagerness) ? copy : undefined
  }

  /** The value to serve while another caller generates. */
  old({ copy }: View<T>): Copy<T> | undefined {
    return copy?.isServable(this.context.runtime.now(), this.job.policy) ? copy : undefined
  }

  /** The value to serve in place of a failure. */
  standIn(view: View<T>): Copy<T> | undefined {
    if (view.copy?.canStandIn(this.context.runtime.now(), this.job.policy)) return view.copy
    return this.job.policy.background ? this.old(view) : undefined
  }

  /** Whether the caller leaves the work to `flight`. */
  follows(flight: Flight, view: View<T>): boolean {
    return flight.isCooling ? this.standIn(view) !== undefined : flight.isOurs || !this.isStarved
  }

  isAnsweredBy(copy: Copy<T>): boolean {
    return this.job.elsewhere?.(copy.value) === undefined
  }

  /** The value that a flight ended with, if this caller may have it. */
  shareOf({ copy }: Outcome): Copy<T> | undefined {
    return copy && !copy.origin.withheld && this.isAnsweredBy(copy as Copy<T>) ? (copy as Copy<T>) : undefined
  }

  serveFresh(entry: Copy<T>): Result<T> {
    return this.hasWaited ? { outcome: 'waited', entry, hadOld: this.hadOld } : this.serveOld(entry)
  }

  serveOld(entry: Copy<T>): Result<T> {
    const isFresh = entry.isFresh(this.context.runtime.now())
    if (!this.isAnswered) this.context.events[isFresh ? 'hit' : 'staleHit'].emit(this.job.subject)
    this.isAnswered = true
    return { outcome: isFresh ? 'fresh' : 'stale', entry }
  }

  /** The caller has to generate or wait. */
  miss(): void {
    if (!this.hasMissed && !this.isAnswered) this.context.events.miss.emit(this.job.subject)
    this.hasMissed = true
  }

  /** What `flight` ends with for this caller. `maxWait` runs from the first wait, through every flight that follows. */
  async waitFor(flight: Flight): Promise<Outcome> {
    const { context, job } = this
    if (context.waiters >= MAX_WAITERS) throw withRetryAfter(new Overloaded(MAX_WAITERS))
    if (!this.hasWaited) this.startWaiting()
    context.waiters++
    job.onWait?.(true)
    const outcome = await new Promise<Outcome | undefined>((resolve) => {
      if (this.isOutOfTime) return resolve(undefined)
      const leave = flight.join(resolve)
      this.interrupt = () => {
        leave()
        resolve(undefined)
      }
    })
    context.waiters--
    job.onWait?.(false)
    if (outcome) return outcome.isGoodFor?.(this.arrival) === false ? {} : outcome
    const error = withRetryAfter(new WaitTimeout(job.policy.maxWait))
    if (job.policy.maxWait < job.policy.generationTime) throw error
    // A generation has had all its time and made nothing. That is a failure, for which an old value may stand in.
    return { failure: { error } }
  }

  end(): void {
    this.cancelDeadline?.()
  }

  private startWaiting(): void {
    this.miss()
    this.hasWaited = true
    this.context.events.wait.emit(this.job.subject)
    this.cancelDeadline = this.context.runtime.after(this.job.policy.maxWait, () => {
      this.isOutOfTime = true
      this.interrupt?.()
    })
  }
}
