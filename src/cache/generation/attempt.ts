import { Closed, GenerationTimeout } from '../../base/errors'
import { merged } from '../../base/merged'
import type { Cancel } from '../../base/runtime'
import { type Tick, tick } from '../../base/tick'
import type { Caller } from '../caller'
import type { View } from '../entry/reader'
import { isAbort, type Product, type Result, saysNoValue } from '../job'
import type { Parts } from '../parts'
import type { Server } from '../servers'
import { claim, type LostClaim } from './claim'
import type { Fence } from './fence'
import type { Failure, Flight } from './flight'
import type { Kept, Made } from './keeper'
import { COOLING_TIME, Lock } from './lock'
import { Run } from './run'
import { forOthers } from './shared-error'
import { Slot } from './slot'

/** `locked`: another process has the lock, and the flight follows it. `changed`: the key has to be read again. */
export type AttemptEnd<T> = Result<T> | 'locked' | 'changed' | { readonly outcome: 'failed'; readonly failure: Failure }

/** How long a process believes that another's lock is cooling before it looks again. */
const COOLING_RECHECK = 100
/**
 * The generator of A asks for B, and that of B for A. Each time one runs out of time, the call inside it takes over and
 * asks again. So the waiters of the last of this many in a row don't take over: they wait for a late result.
 */
const MOST_TIMEOUTS = 3

/** What the first caller of a flight does: claim the key, generate, write, and let go. */
export class Attempt<T> {
  readonly flight: Flight
  private readonly server: Server
  private readonly lock: Lock | undefined
  private readonly slot: Slot | undefined
  private run: Run<T> | undefined
  /** The round trip to the store that is under way. */
  private busyWith: Promise<unknown> | undefined
  private cancelDeadline: Cancel | undefined
  private leaveUnderWay: Cancel | undefined

  constructor(
    private readonly parts: Parts,
    private readonly caller: Caller<T>,
    private readonly view: View<T>,
    /** The key's last result was withheld, so this one is not expected to serve anyone else. */
    private readonly wasWithheld: boolean,
  ) {
    const { context, flights, limit, seenHeld } = parts
    const { place, snapshot, head } = view
    const { policy, subject } = caller.job
    this.server = place.server
    const headId = head?.id ?? (snapshot && context.runtime.uniqueId())
    const needsLock = headId !== undefined && head?.kind !== 'skipped' && !wasWithheld && !caller.isOutOfPatience
    // From here on, this process's other callers of the key find the flight.
    this.flight = flights.open(view, headId, needsLock, !wasWithheld)
    this.slot = limit && new Slot(limit, caller, caller.job.batch?.())
    if (!needsLock) return
    this.lock = new Lock(context.runtime, {
      link: this.server.link,
      key: context.names.lock(headId),
      leaseTime: policy.leaseTime,
      seenHeld,
      onError: (error) => this.server.report(error, subject),
    })
  }

  async claimAndGenerate(): Promise<AttemptEnd<T>> {
    const { flight, parts } = this
    let claimed: Fence | LostClaim | undefined
    this.leaveUnderWay = parts.underWay.add(this)
    try {
      const unadmitted = this.slot?.take() === false ? await this.queue(this.slot) : undefined
      if (unadmitted) return unadmitted
      claimed = await this.track(this.tryClaim())
      if (claimed === 'changed' || parts.context.isClosed()) return 'changed'
      if (claimed !== 'held' && claimed !== 'cooling') return await this.generate(claimed)
      if (claimed === 'held') flight.watch()
      else flight.cool(COOLING_RECHECK)
      return 'locked'
    } finally {
      // For every other way out. After a generation, the lock and the flight have ended, and this does nothing to them.
      this.stopGenerating()
      if (claimed !== 'held' && flight.state !== 'cooling') {
        if (this.lock?.mayBeHeld) await this.lock.release('free')
        flight.end()
      }
      this.leaveUnderWay()
    }
  }

  /** Resolves once a result that is on its way to the store has arrived, and the lock is free. */
  async close(): Promise<void> {
    this.cancelDeadline?.()
    this.run?.abort(new Closed())
    await this.busyWith?.catch(() => undefined)
    await this.lock?.release('free')
  }

  /** Undefined once it has its slot. Callers of the key who come meanwhile wait for this flight, and don't queue. */
  private async queue(slot: Slot): Promise<AttemptEnd<T> | undefined> {
    const { flight, view } = this
    flight.queues(true)
    const failure = await slot.queue()
    if (failure) return { outcome: 'failed', failure }
    flight.queues(false)
    if (this.parts.context.isClosed() || !view.place.isCurrent) return 'changed'
    if (view.snapshot) return undefined
    // A nested call passes the queue. Without the store, no lock says that it is generating this key by now.
    const isPassed = this.parts.flights
      .of(view.place)
      .some((each) => each.state === 'generating' && each.concerns(view))
    return isPassed || !this.server.link.isDown ? 'changed' : undefined
  }

  /** Undefined: generate without the store, for this process alone. */
  private async tryClaim(): Promise<Fence | LostClaim | undefined> {
    const { caller, view, lock, server } = this
    const { context, reader } = this.parts
    const { place, snapshot, head } = view
    const { policy, subject } = caller.job
    const { headId } = this.flight
    if (snapshot && headId !== undefined) {
      const respectsCooling = caller.standIn(view) !== undefined
      const tagIds = caller.tags().ids
      try {
        const claimed = await claim(context, { place, snapshot, head, headId, tagIds, policy, lock, respectsCooling })
        // The head may change under every claim, and the caller would never generate. Then it goes on without the store.
        if (claimed !== 'changed' || !(caller.isOutOfPatience || this.wasWithheld)) return claimed
      } catch (error) {
        server.report(error, subject)
        // Callers who read during the outage have flights of their own. Reading again finds those.
        if (server.link.isDown) return 'changed'
      }
    }
    // Without the store, the second read is of the local copies.
    const { copy } = reader.offline<T>(place)
    const hasNewerCopy = copy && copy !== view.copy && copy.isFresh(context.runtime.now()) && caller.isAnsweredBy(copy)
    return hasNewerCopy ? 'changed' : undefined
  }

  private async generate(fence: Fence | undefined): Promise<AttemptEnd<T>> {
    const { caller, flight } = this
    const { context, keeper, flights, errors } = this.parts
    const { job, hadOld } = caller
    const run = this.begin(fence)
    let product: Product | undefined
    let made: Made<T>
    try {
      product = await run.generate(this.slot?.owner)
      this.stopGenerating()
      if (!product) return { outcome: 'generated', entry: undefined, hadOld, stored: false }
      made = keeper.prepare(run, product)
    } catch (error) {
      context.events.generationError.emit({ ...job.subject, duration: context.runtime.now() - run.beganAt, error })
      return this.fail(run, fence, error)
    }
    context.events.generation.emit(merged(job.subject, { duration: made.entry.times.took }))

    // The third round trip.
    const written = fence ? await this.track(fence.write(run, made.entry)) : 'unshared'
    const kept = keeper.keep(run, made, written)
    errors.forget(flight.place)
    flights.noteResult(flight.place, made.entry.kind, written !== 'unshared' && written !== 'overtaken')

    await this.unlock(fence, 'free')
    flights.endWithResult(flight, kept, fence?.headIs === 'replaced')
    return { outcome: 'generated', entry: kept.copy, hadOld, stored: kept.isStored, forCaller: product.forCaller }
  }

  private begin(fence: Fence | undefined): Run<T> {
    const { caller, view } = this
    const { context, reader, nesting } = this.parts
    const { policy, subject } = caller.job
    // The store has just confirmed the old value. Without it, the news must not have voided that.
    const previous =
      view.copy && (fence?.head.times || reader.offline(view.place).copy === view.copy) ? view.copy : undefined
    const run = new Run(context, caller, view.place, fence !== undefined, previous, nesting)
    this.run = run
    this.flight.generates(run)
    if (this.lock?.isTakeover) context.events.takeover.emit(subject)
    caller.miss()
    // The caller stays with its own generator, whose result is still stored if it comes first.
    this.cancelDeadline = context.runtime.after(policy.generationTime, () => {
      run.abort(new GenerationTimeout(policy.generationTime))
      this.stopGenerating()
      void this.giveWay(caller.timeouts + 1)
    })
    return run
  }

  private async fail(run: Run<T>, fence: Fence | undefined, error: unknown): Promise<AttemptEnd<T>> {
    const { flight, lock, caller } = this
    const { errors } = this.parts
    const { refreshes, policy } = caller.job
    this.stopGenerating()
    const failure = {
      error,
      isAbort: isAbort(error) && !run.isAborted,
      madeFrom: { tags: run.tags, inputs: run.inputs },
    }
    const failedAt = tick()
    let dropped: Kept<T> | undefined
    let isGoodFor = (arrival: Tick): boolean => arrival < failedAt
    if (saysNoValue(error)) {
      if (!refreshes) dropped = await this.dropValue(run, fence)
      // A finds no row; the row is created and its key invalidated; B arrives. A's 404 is no more for B than a value would be.
      isGoodFor = (arrival) => (dropped ? arrival < failedAt && dropped.isGoodFor(arrival) : arrival < run.began)
    }
    const outcome = { failure: { ...failure, error: forOthers(error) }, isGoodFor, began: run.began }
    const cools = !saysNoValue(error) && caller.standIn(this.view) !== undefined
    // Where each result is for its own caller, so is an error.
    if (!cools && !failure.isAbort && !refreshes && !this.wasWithheld) errors.note(run, policy, outcome.failure)
    await this.unlock(fence, cools ? 'cooling' : 'free')
    if (cools) flight.cool(COOLING_TIME, outcome, () => lock?.release('free'))
    else flight.end(outcome)
    return { outcome: 'failed', failure }
  }

  /** The generation has answered that there is no value. */
  private async dropValue(run: Run<T>, fence: Fence | undefined): Promise<Kept<T>> {
    const { keeper } = this.parts
    const made = keeper.prepareNothing(run, fence?.head.kind)
    return keeper.keep(run, made, fence ? await this.track(fence.write(run, made.entry)) : 'unshared')
  }

  /**
   * A fails and wakes its waiters; one claims before the release has landed, and waits for nobody. So await that. But a lock
   * whose head is replaced or gone guards nothing.
   */
  private unlock(fence: Fence | undefined, as: 'free' | 'cooling'): Promise<void> | undefined {
    if (!fence || fence.headIs === 'there') return this.lock?.release(as)
    this.lock?.discard()
    return undefined
  }

  private stopGenerating(): void {
    this.cancelDeadline?.()
    this.slot?.free()
  }

  /** The generation has run out of time, as the last of so many in a row. */
  private async giveWay(timeouts: number): Promise<void> {
    const { flight, lock } = this
    const overdueAt = tick()
    if (lock?.mayBeHeld) await lock.release('overdue')
    if (timeouts < MOST_TIMEOUTS) flight.end({ timeouts })
    else flight.linger({ timeouts, overdueAt })
    this.leaveUnderWay?.()
  }

  private track<Step>(step: Promise<Step>): Promise<Step> {
    this.busyWith = step
    return step
  }
}
