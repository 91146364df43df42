import { Overloaded, WaitTimeout, withRetryAfter } from '../base/errors'
import { merged } from '../base/merged'
import type { Cancel } from '../base/runtime'
import type { Tick } from '../base/tick'
import type { Context } from './context'
import type { Flight, Outcome } from './generation/flight'
import type { Limit } from './generation/limit'
import type { Job } from './job'

const MAX_WAITERS = 100_000
/** So many generations may end with their own caller's leaving before a waiter takes that for a failure. */
const MOST_ABORTS = 3

/** Counts the callers of one cache who are waiting for another's generation. */
export class Waiters {
  private count = 0

  /** Throws if there is no room for one more. */
  checkRoom(): void {
    if (this.count >= MAX_WAITERS) throw withRetryAfter(new Overloaded(MAX_WAITERS))
  }

  enter(): void {
    this.count++
  }

  leave(): void {
    this.count--
  }
}

/** All that one caller waits for. `maxWait` runs from the first wait through all that follow. */
export class Wait {
  /** Call it once the caller has been answered. */
  readonly end: Cancel
  private count = 0
  private aborts = 0
  private timeoutsInARow = 0
  private isOutOfTime = false
  private interrupt: (() => void) | undefined

  constructor(
    private readonly context: Context,
    private readonly waiters: Waiters,
    private readonly job: Job<unknown>,
    private readonly arrival: Tick,
  ) {
    this.end = context.runtime.after(job.policy.maxWait, () => {
      this.isOutOfTime = true
      this.interrupt?.()
    })
  }

  /** So many generations in a row have run out of time, each taken over from the one before, the last just now. */
  get timeouts(): number {
    return this.timeoutsInARow
  }

  /** What `flight` ends with for this caller. Nothing, if it has to read the key again. */
  async forFlight(flight: Flight): Promise<Outcome> {
    const join = (wake: (outcome: Outcome) => void): Cancel => flight.join(wake)
    let outcome = await this.until(join)
    // Who came after the deadline takes over. So does a `refresh`, to which the late result may be of no use.
    const cameInTime = this.arrival < (outcome?.overdueAt ?? 0)
    const lingers = cameInTime && flight.state === 'lingering' && !this.job.refreshes
    if (lingers) outcome = await this.until(join)
    if (!outcome) return this.timedOut()
    this.timeoutsInARow = outcome.timeouts ?? 0
    const isTooEarly = this.job.refreshes && (outcome.began ?? 0) < this.arrival
    const isPassedOver = outcome.failure?.isAbort && ++this.aborts < MOST_ABORTS
    return isTooEarly || isPassedOver || outcome.isGoodFor?.(this.arrival) === false ? {} : outcome
  }

  /** There is a failure if it did not get one. */
  async forSlot(limit: Limit, owner: object): Promise<Outcome> {
    const hasWaited = this.count > 0
    const admitted = await this.until((wake) => {
      const leave = limit.enqueue(owner, hasWaited, () => wake({}))
      this.context.events.queued.emit(merged(this.job.subject, { length: limit.length }))
      return leave
    })
    return admitted ?? this.timedOut()
  }

  /** Undefined at `maxWait`. */
  private async until(join: (wake: (outcome: Outcome) => void) => Cancel): Promise<Outcome | undefined> {
    const { job } = this
    this.waiters.enter()
    this.count++
    job.onWait?.(true)
    const outcome = await new Promise<Outcome | undefined>((resolve) => {
      if (this.isOutOfTime) return resolve(undefined)
      const leave = join(resolve)
      const interrupt = (): void => {
        leave()
        resolve(undefined)
      }
      this.interrupt = interrupt
    })
    this.waiters.leave()
    job.onWait?.(false)
    return outcome
  }

  private timedOut(): Outcome {
    const { maxWait, generationTime } = this.job.policy
    const error = withRetryAfter(new WaitTimeout(maxWait))
    if (maxWait < generationTime) throw error
    // A generation has had all its time and made nothing. That is a failure, for which an old value may stand in.
    return { failure: { error } }
  }
}
