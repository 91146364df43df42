import { Closed, GenerationTimeout } from '../../base/errors'
import { merged } from '../../base/merged'
import type { Cancel } from '../../base/runtime'
import { type Tick, tick } from '../../base/tick'
import { hasBody } from '../format/head'
import { isAbort, type Product, type Result, saysNoValue } from '../job'
import { claim } from '../protocol/claim'
import { Lease } from '../protocol/lease'
import { type Busy, COOLING_TIME, Lock } from '../protocol/lock'
import { type Caller, RETRY_LIMITS } from './caller'
import { type Core, reportStoreError } from './core'
import { Flight, READ_AGAIN } from './flight'
import { isLagging, type LagEnds, NO_LAG } from './lag'
import type { Limit } from './limit'
import { type Failure, Run } from './run'
import { type Prepared, prepare, type Saved, save } from './save'
import { forOthers } from './shared-error'
import { localCopy, type View } from './view'

/** `busy`: another process has the lock, and the flight follows it. `changed`: the key has to be read again. */
export type AttemptResult<T> =
  Result<T> | 'busy' | 'changed' | { readonly outcome: 'failed'; readonly failure: Failure }

/** How long a process believes that another's lock is cooling before it looks again. */
const COOLING_RECHECK = 100
const WHY_NOT_STORED = { committed: undefined, superseded: 'invalidated', localOnly: 'store-down' } as const

/** What the first caller of a flight does: take a slot, claim the key, generate, save, and release. */
export class Attempt<T> {
  readonly flight: Flight
  /** Owns the lock. The keys of a batch share one. */
  private readonly id: string
  private readonly slotOwner: string
  private readonly lock: Lock | undefined
  private hasSlot = false
  private hasStopped = false
  private run: Run<T> | undefined
  /** The claim or commit that is under way. */
  private storeWork: Promise<unknown> | undefined
  private cancelDeadline: Cancel | undefined
  private removeTask: Cancel | undefined

  constructor(
    private readonly core: Core,
    private readonly caller: Caller<T>,
    private readonly view: View<T>,
    /** The key's last result was for its own caller alone. This one is likely to be too, so nobody waits for it. */
    private readonly wasWithheld: boolean,
    private readonly isBackground: boolean,
  ) {
    const { runtime, flights } = core
    const { location, found } = view
    const { job } = caller
    // A key with no head gets a placeholder, whose id is drawn here.
    const headId = found && (found.head?.id ?? runtime.uniqueId())
    const needsLock = headId !== undefined && found?.head?.kind !== 'skipped' && !wasWithheld && !caller.skipsLock
    this.id = job.batch?.() ?? runtime.uniqueId()
    this.slotOwner = caller.scope?.slotOwner ?? this.id
    this.flight = new Flight(runtime, flights, location, found, headId, needsLock)
    if (wasWithheld) this.flight.end()
    else flights.add(location.key, this.flight)
    if (needsLock) this.lock = new Lock(location.server, headId, this.id, job.policy.leaseTime, (e) => this.report(e))
  }

  async start(): Promise<AttemptResult<T>> {
    const { core, flight, caller } = this
    this.removeTask = core.tasks.add(this)
    try {
      this.hasSlot = core.limit?.take(this.slotOwner, caller.scope !== undefined) ?? false
      // A call from inside a generator never queues, or it could wait for that generator's own slot.
      const unadmitted = core.limit && !this.hasSlot && !caller.scope ? await this.queue(core.limit) : undefined
      if (unadmitted) return unadmitted
      const claimed = await this.track(this.claim())
      if (claimed === 'changed' || core.isClosed) return 'changed'
      if (claimed === 'withoutStore') return await this.generate(undefined)
      if (claimed instanceof Lease) return await this.generate(claimed)
      if (claimed.state === 'held') flight.follow(claimed.owner ?? core.runtime.uniqueId())
      else flight.cool(COOLING_RECHECK)
      return 'busy'
    } finally {
      this.stopGenerating()
      // A generation has released the lock and ended the flight already. This is for every other way out.
      if (flight.state !== 'following' && flight.state !== 'cooling') {
        const releasing = this.lock?.release('free')
        if (releasing) await releasing
        flight.end()
      }
      this.removeTask()
    }
  }

  /** Resolves once a result that is on its way to the store has arrived, and the lock is free. */
  async close(): Promise<void> {
    this.cancelDeadline?.()
    this.run?.abort(new Closed())
    await this.storeWork?.catch(() => {})
    await this.lock?.release('free')
  }

  /** Undefined once it has a slot and can go on. Other callers of the key wait for this flight, and don't queue. */
  private async queue(limit: Limit): Promise<AttemptResult<T> | undefined> {
    const { core, flight, caller } = this
    const { location, found } = this.view
    const { hasWaited } = caller
    flight.enter('queued')
    const { failure } = await caller.wait('slot', (wake) => {
      const leave = limit.enqueue(this.slotOwner, hasWaited, () => wake(READ_AGAIN))
      core.events.queued.emit(merged(caller.job.subject, { length: limit.length }))
      return leave
    })
    if (failure) return { outcome: 'failed', failure }
    this.hasSlot = true
    flight.enter('claiming')
    if (core.isClosed || !location.isCurrent) return 'changed'
    if (found) return undefined
    // Without the store, no claim will show that the server is back, or that an inner call is generating this key.
    const isTaken = core.flights
      .of(location.key)
      .some((each) => each.state === 'generating' && each.covers(location, found))
    return isTaken || !location.server.isDown ? 'changed' : undefined
  }

  /** `withoutStore`: generate for this process alone. */
  private async claim(): Promise<Lease | Busy | 'changed' | 'withoutStore'> {
    const { core, caller, view, lock } = this
    const { location, found } = view
    const { headId } = this.flight
    if (found && headId !== undefined) {
      const tagIds = caller.tagsAt(location).set.ids
      const respectsCooling = caller.fallback() !== undefined
      try {
        const claimed = await claim(found, { headId, tagIds, policy: caller.job.policy, lock, respectsCooling })
        // After `changed`, a caller who takes no lock generates without storing. Others are writing the key side by side,
        // so its next claim could fail too, and the next.
        if (claimed !== 'changed' || !(caller.skipsLock || this.wasWithheld)) return claimed
      } catch (error) {
        this.report(error)
        // Callers who read during the outage have flights of their own. Reading again finds those.
        if (location.server.isDown) return 'changed'
      }
    }
    // In place of the claim's second read, look whether this process has made a value since the first.
    const copy = localCopy<T>(core, location)
    return copy && copy !== view.copy && copy.isFresh(core.runtime.now()) && caller.isAnsweredBy(copy)
      ? 'changed'
      : 'withoutStore'
  }

  private async generate(lease: Lease | undefined): Promise<AttemptResult<T>> {
    const { core, caller, flight } = this
    const { job, hadOld } = caller
    const run = this.begin(lease)
    // The claim may have read the change log before it read a tag, and so have missed the notice of that tag's invalidation.
    const catchingUp = job.policy.replicaLag > 0 ? run.location.server.changes.catchUp() : undefined
    let product: Product | undefined
    let prepared: Prepared<T>
    let lagEnds: LagEnds
    try {
      product = await core.callGenerator(run, this.slotOwner)
      run.endTime = core.runtime.now()
      this.stopGenerating()
      // A closing app waits only for generators whose callers wait. Any other may have found its database closed.
      if (core.isClosing && caller.isAnswered) product = undefined
      if (!product) {
        if (run.refusal) this.countGeneration(core.runtime.now() - run.startTime, run.refusal, 0)
        return { outcome: 'generated', entry: undefined, hadOld, stored: false }
      }
      if (catchingUp) await catchingUp
      lagEnds = run.lagEnds()
      prepared = prepare(core, run, product, lagEnds)
    } catch (error) {
      core.events.generationError.emit({ ...job.subject, duration: core.runtime.now() - run.startTime, error })
      if (catchingUp) await catchingUp
      return this.fail(run, lease, error)
    }

    const saved = await this.track(save(core, run, lease, prepared))
    const reason = prepared.reason ?? WHY_NOT_STORED[saved.status]
    this.countGeneration(prepared.times.took, reason, product.body?.length ?? 0)
    core.notes.noteResult(run.location, prepared.kind, saved.status === 'committed')
    // A commit that succeeded has deleted the lock already. Otherwise release it before waking the waiters, or one of them
    // could find it still held.
    const releasing = this.lock?.release('free')
    if (releasing) await releasing
    // A caller who came after `replicaLag` was over must not get what was read before that.
    const isGone = lagEnds.hard <= core.runtime.now()
    const result = {
      copy: saved.copy,
      startedAt: run.startedAt,
      validAt: isGone ? run.startedAt : validAtOf(run, saved),
    }
    // The result also ends the flights that took over from this one, and those that wait for a late result.
    for (const other of core.flights.of(run.location.key)) {
      if (other.state === 'overdue' || (lease?.hasReplacedHead && other.headId === flight.headId)) other.end(result)
    }
    flight.end(result)
    const { forCaller } = product
    return { outcome: 'generated', entry: saved.copy, hadOld, stored: saved.isStored, reason, forCaller }
  }

  private countGeneration(duration: number, reason: string | undefined, bytes: number): void {
    this.core.events.generation.emit(merged(this.caller.job.subject, { duration, stored: !reason, reason, bytes }))
  }

  private begin(lease: Lease | undefined): Run<T> {
    const { core, caller } = this
    const { location, copy } = this.view
    const { job } = caller
    // The old value counts only if the claim has just confirmed it, or else the local copy is still valid.
    const previous = copy && ((lease && hasBody(lease.head)) || localCopy(core, location) === copy) ? copy : undefined
    const run = new Run(job, location, caller.tagsAt(location), previous, core.runtime.now())
    run.isBackground = this.isBackground
    run.recentlyInvalidated = isLagging(run.lagEnds())
    if (this.isBackground && core.limit && !caller.scope) run.leaveSlot = this.leaveSlot.bind(this, core.limit)
    caller.hasGenerator = true
    this.run = run
    this.flight.generate(run, lease !== undefined, this.id)
    if (this.lock?.isTakeover) core.events.takeover.emit(job.subject)
    caller.countMiss()
    this.cancelDeadline = core.runtime.after(job.policy.generationTime, () => this.giveWay(run))
    return run
  }

  /** At `generationTime`, others may take over. The caller stays with its generator, whose result may still come first. */
  private async giveWay(run: Run<T>): Promise<void> {
    const overdue = this.caller.retries.overdue + 1
    const result = { overdue, startedAt: 0, validAt: tick() }
    run.abort(new GenerationTimeout(run.job.policy.generationTime))
    this.stopGenerating()
    await this.lock?.release('overdue')
    this.flight.enter(overdue < RETRY_LIMITS.overdue ? 'over' : 'overdue', result)
    this.removeTask?.()
  }

  private async fail(run: Run<T>, lease: Lease | undefined, error: unknown): Promise<AttemptResult<T>> {
    const { core, flight, lock, caller } = this
    const { startedAt, tags, sources } = run
    const { hard, soft } = run.lagEnds()
    // No invalidation can reach an error through tags that did not fit, so nothing may keep it.
    const goneAt = run.hasTooManyTags ? run.startTime : Math.min(hard, soft)
    const failure = { error, isAbort: isAbort(error) && !run.isAborted, tags, sources, goneAt }
    const forWaiters = { ...failure, error: forOthers(error) }
    const isNoValue = saysNoValue(error)
    const failedAt = tick()
    this.stopGenerating()
    const dropped = isNoValue && !caller.isRefresh ? await this.dropValue(run, lease) : undefined
    const cools = !isNoValue && caller.fallback() !== undefined
    if (!cools && !failure.isAbort && !caller.isRefresh && !this.wasWithheld) core.notes.noteError(run, forWaiters)
    await lock?.release(cools ? 'cooling' : 'free')
    // Don't give a 4xx to callers who arrived after an invalidation: the row may exist now.
    const isCurrent = dropped && core.runtime.now() < goneAt
    const validAt = isNoValue ? Math.min(failedAt, isCurrent ? validAtOf(run, dropped) : startedAt) : failedAt
    const result = { failure: forWaiters, startedAt, validAt }
    if (cools) flight.cool(COOLING_TIME, result, () => lock?.release('free'))
    else flight.end(result)
    return { outcome: 'failed', failure }
  }

  /** The generator has answered that there is no value, so a stored one gives way to a placeholder. */
  private dropValue(run: Run<T>, lease: Lease | undefined): Promise<Saved<T>> {
    const kind = !lease || lease.head.kind === 'stored' ? 'vacant' : lease.head.kind
    return this.track(save(this.core, run, lease, { ...prepare(this.core, run, { body: undefined }, NO_LAG), kind }))
  }

  private leaveSlot(limit: Limit): () => Promise<void> {
    this.freeSlot()
    return () =>
      new Promise((resolve) => {
        const admit = (): void => {
          this.hasSlot = true
          resolve()
          // Not at once, since the queue is being walked.
          if (this.hasStopped) queueMicrotask(() => this.freeSlot())
        }
        if (limit.take(this.slotOwner, false)) admit()
        else limit.enqueue(this.slotOwner, true, admit)
      })
  }

  private stopGenerating(): void {
    this.hasStopped = true
    this.cancelDeadline?.()
    this.freeSlot()
  }

  private freeSlot(): void {
    if (this.hasSlot) this.core.limit?.free(this.slotOwner)
    this.hasSlot = false
  }

  private track<Step>(step: Promise<Step>): Promise<Step> {
    this.storeWork = step
    return step
  }

  private report(error: unknown): void {
    reportStoreError(this.core, this.view.location.server, this.caller.job.subject, error)
  }
}

/**
 * The last moment at which a result is known to have been valid. For a stored result, the commit has shown that. One that
 * the store never saw is valid now, unless this process has learnt of an invalidation since its generation began. Call
 * this as the flight ends, when each waiter's own read has brought the change log up to its arrival.
 */
function validAtOf(run: Run<unknown>, { status, validAt }: Saved<unknown>): Tick {
  return status === 'localOnly' && !run.hasTooManyTags && run.localValidity() === 'valid' ? tick() : validAt
}
