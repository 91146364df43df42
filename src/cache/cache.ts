import { Closed } from '../base/errors'
import type { Logger } from '../base/logger'
import { type Runtime, systemRuntime } from '../base/runtime'
import { Turn } from '../base/turn'
import type { Store } from '../store/store'
import { Caller } from './caller'
import type { Context } from './context'
import { Names } from './entry/names'
import { Reader } from './entry/reader'
import { createEvents, type Events, type Subject } from './events'
import { Flights } from './generation/flights'
import type { Inputs } from './generation/inputs'
import { Keeper } from './generation/keeper'
import { Limit } from './generation/limit'
import { Nesting } from './generation/nesting'
import { recent } from './generation/recent'
import { RecentErrors } from './generation/recent-errors'
import type { Entry, Job, Product, Result } from './job'
import { Copies, type LocalOptions } from './local/copies'
import { Copy } from './local/copy'
import type { Parts } from './parts'
import { resolve } from './resolve'
import { type Place, Servers } from './servers'
import { Spread, type Target } from './spread'
import { Uncached } from './uncached'
import { UnderWay } from './under-way'
import { Waiters } from './wait'
import { Writes } from './writes'

interface CacheOptions {
  readonly store: Store
  readonly namespace: string
  readonly local: LocalOptions
  readonly maxValueBytes: number
  readonly maxGenerations?: number | undefined
  readonly nested?: boolean | undefined
  readonly enabled?: boolean | undefined
  readonly log: Logger
  readonly runtime?: Runtime
}

/** One process's side of the cache: what routes and values are built on. */
export class Cache {
  readonly events: Events
  readonly log: Logger
  readonly maxValueBytes: number
  readonly runtime: Runtime
  private readonly context: Context
  private readonly servers: Servers
  private readonly copies: Copies
  private readonly writes: Writes
  private readonly uncached: Uncached | undefined
  private readonly waiters = new Waiters()
  private readonly parts: Parts
  private isClosed = false

  constructor(options: CacheOptions) {
    const { store, namespace, local, maxValueBytes, maxGenerations, log } = options
    const { nested = false, enabled = true, runtime = systemRuntime } = options
    const events = createEvents(log)
    const names = new Names(namespace)
    const context: Context = { runtime, turn: new Turn(runtime), names, events, log, isClosed: () => this.isClosed }
    this.events = events
    this.log = log
    this.maxValueBytes = maxValueBytes
    this.runtime = runtime
    this.context = context
    this.servers = new Servers(context, store)
    this.uncached = enabled ? undefined : new Uncached(runtime)
    this.copies = new Copies(local)
    this.parts = {
      context,
      reader: new Reader(context, this.servers, this.copies),
      keeper: new Keeper(context, this.copies, maxValueBytes),
      flights: new Flights(context),
      errors: new RecentErrors(runtime),
      limit: maxGenerations === undefined ? undefined : new Limit(maxGenerations),
      nesting: enabled && (nested || maxGenerations !== undefined) ? new Nesting(nested) : undefined,
      seenHeld: recent(1000),
      underWay: new UnderWay(),
    }
    this.writes = new Writes(this.parts, this.servers, new Spread(this.servers, nested))
  }

  get isEnabled(): boolean {
    return !this.uncached
  }

  /** Whether it tells which generation a call comes from, by the async context. */
  get followsCalls(): boolean {
    return this.parts.nesting !== undefined
  }

  get<T>(job: Job<T>): Promise<Result<T>> {
    if (this.uncached) return this.isClosed ? Promise.reject(new Closed()) : this.uncached.get(job)
    const { nesting } = this.parts
    const outers = nesting?.outers()
    if (!nesting?.isTracked || !outers?.length) return this.lookUp(job, outers?.[0])
    const cycle = nesting.cycleTo(job.key, outers)
    if (cycle) return Promise.reject(cycle)
    // Always by the store, whatever `local.ttl` allows: what is made from the value may be kept for far longer.
    const caller = this.callerOf(job, this.eagernessOf(job), outers[0])
    return nesting.read(outers, caller, this.placeOf(job.key), () => resolve(this.parts, caller))
  }

  /** The entry that the key holds, fresh or stale. It never generates, waits or counts. */
  async peek<T>(job: Job<T>): Promise<Entry<T> | undefined> {
    const { nesting, reader } = this.parts
    const caller = this.callerOf(job, 0, undefined)
    const look = async (): Promise<{ entry: Entry<T> | undefined }> => {
      for (;;) {
        if (this.isClosed) throw new Closed()
        const view = await reader.read(caller)
        if (!caller.movesOn(view)) return { entry: caller.old(caller.see(view)) }
      }
    }
    // A generator may look at its own old value, and is not made from that.
    const outers = nesting?.isTracked ? nesting.outers().filter(({ key }) => key !== job.key) : []
    const looking = nesting && outers.length > 0 ? nesting.read(outers, caller, this.placeOf(job.key), look) : look()
    return (await looking).entry
  }

  /** `get`, for a job that `refreshes`. */
  async refresh<T>(job: Job<T>): Promise<Result<T>> {
    const result = await this.get(job)
    await this.writes.afterRefresh(this.callerOf(job, 0, undefined), result)
    return result
  }

  set<T>(job: Job<T>, product: Product): Promise<void> {
    if (this.uncached) return this.delete(job.key, false, job.subject)
    return this.writes.set(this.callerOf(job, 0, undefined), product)
  }

  delete(key: string, soft: boolean, subject: Subject): Promise<void> {
    return this.writes.delete(this.placeOf(key), soft, subject)
  }

  invalidate(target: Target): Promise<void> {
    return this.writes.invalidate(target)
  }

  /** For work that several generations share. `run` does it inside all that have called `join`. */
  gather(): { join(): void; run<Returned>(work: () => Returned): Returned } {
    const { nesting } = this.parts
    const outers: Inputs[] = []
    return {
      join: () => void outers.push(...(nesting?.outers() ?? [])),
      run: (work) => (nesting ? nesting.inside(outers, work) : work()),
    }
  }

  /** Counts `bytes` more against `local.maxBytes` for as long as the entry is kept. */
  charge(entry: Entry<unknown>, bytes: number): void {
    if (entry instanceof Copy) this.copies.charge(entry, bytes)
  }

  /** As `charge`, for bytes that the entry can do without. False if it has to. */
  reserve(entry: Entry<unknown>, bytes: number): boolean {
    return entry instanceof Copy && this.copies.reserve(entry, bytes)
  }

  /** Lets go of every lock, so that other processes take over at once. */
  async close(): Promise<void> {
    const { flights, limit, nesting, underWay } = this.parts
    this.isClosed = true
    this.copies.close()
    this.uncached?.close()
    flights.close()
    limit?.close()
    nesting?.close()
    await underWay.close()
    // A refresh whose write has just been answered goes on to mark its outer entries stale.
    await this.context.turn.end()
    await underWay.close()
    await this.servers.close()
  }

  /** A fresh local copy that the change log vouches for is a hit. Everything else is in `resolve`. */
  private lookUp<T>(job: Job<T>, outer: Inputs | undefined): Promise<Result<T>> {
    const { runtime, copies } = this
    const eagerness = this.eagernessOf(job)
    const copy = job.refreshes ? undefined : copies.answering(job)
    if (!copy?.place.isCurrent) return this.resolve(job, eagerness, outer)
    const now = runtime.now()
    const { link, changes } = copy.place.server
    const needsLog = !link.isDown && !copy.isTrusted(now, copies.ttl)
    const needsHead = needsLog && !copy.wasReadLately(now)
    if (needsHead || !copy.isFresh(now, eagerness) || copy.standingByNews() !== 'valid')
      return this.resolve(job, eagerness, outer)
    if (!needsLog) {
      const result = this.hit(job, copy)
      return job.answersTogether ? this.context.turn.end().then(() => result) : Promise.resolve(result)
    }
    const { staleAt } = copy
    // This is where a process hears of others' invalidations, so the news is asked again.
    return changes.check().then((isRead) => {
      // A soft invalidation is heard of; another caller reads the head; that leaves the copy valid, but no longer fresh.
      if (!isRead || copy.standingByNews() !== 'valid' || copy.staleAt < staleAt)
        return this.resolve(job, eagerness, outer)
      if (copies.ttl > 0) copy.noteChecked(now)
      return this.hit(job, copy)
    })
  }

  private resolve<T>(job: Job<T>, eagerness: number, outer: Inputs | undefined): Promise<Result<T>> {
    return resolve(this.parts, this.callerOf(job, eagerness, outer))
  }

  private hit<T>(job: Job<T>, entry: Copy<T>): Result<T> {
    this.events.hit.emit(job.subject)
    return { outcome: 'fresh', entry }
  }

  /** XFetch: the longer the last generation took, the sooner some caller finds the value stale. */
  private eagernessOf({ policy }: Job<unknown>): number {
    return policy.earlyRefresh ? -Math.log(1 - this.runtime.random()) : 0
  }

  private callerOf<T>(job: Job<T>, eagerness: number, outer: Inputs | undefined): Caller<T> {
    return new Caller(this.context, this.waiters, job, eagerness, outer)
  }

  private placeOf(key: string): Place {
    return this.servers.placeOf(key, this.copies.get(key)?.place)
  }
}
