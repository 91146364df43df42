import { BusyLists } from '../base/busy-map'
import { Closed } from '../base/errors'
import { type Logger, RateLimitedLog, withCacheName } from '../base/logger'
import { merged } from '../base/merged'
import { type Runtime, systemRuntime } from '../base/runtime'
import { SingleFlight } from '../base/single-flight'
import { Turn } from '../base/turn'
import type { Store } from '../store/store'
import {
  type CacheEvents,
  type CacheStats,
  countsOf,
  createEvents,
  type Events,
  Figures,
  OTHER,
  type Subject,
  type Tracer,
} from './events'
import { Names } from './format/names'
import type { Entry, Job, Product, Result } from './job'
import type { Policy } from './policy'
import { Caller } from './process/caller'
import { Copies, Copy, type LocalOptions } from './process/copies'
import { type Core, Tasks } from './process/core'
import { generateDirectly, isRecentlyInvalidated } from './process/direct'
import { afterRefresh, invalidateKey, invalidateTags, locate, set, type Target } from './process/invalidate-and-set'
import { Limit } from './process/limit'
import { Nested } from './process/nested'
import { Notes } from './process/notes'
import { earlinessOf, get, peek, resolve } from './process/resolve'
import type { Run } from './process/run'
import { Scopes } from './process/scope'
import { Verifier } from './process/verify'
import { Servers } from './protocol/servers'
import { openTransaction } from './transaction'

export type { LocalOptions }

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

/** A larger body goes into chunks, so that checking a local copy against its head never moves much. */
const MAX_INLINE = 16_384

/** One process's side of the cache: what routes and values are built on. */
export class Cache {
  readonly events: Events
  readonly figures = new Figures()
  readonly maxValueBytes: number
  readonly runtime: Runtime
  readonly isEnabled: boolean
  private readonly core: Core
  /** Undefined unless `nested` or `maxGenerations` has to know which generator a call comes from. */
  private readonly scopes: Scopes | undefined
  private readonly nested: Nested | undefined
  private readonly verifier: Verifier

  constructor(options: CacheOptions) {
    const { store, namespace, local, maxValueBytes, maxGenerations } = options
    const { nested = false, enabled = true, runtime = systemRuntime } = options
    const log = withCacheName(options.log)
    const events = createEvents(this.figures, log)
    const turn = new Turn(runtime)
    const copies = new Copies(local.maxBytes)
    // With no local copies every hit needs the body, and having it in the head saves a round trip.
    const maxInline = copies.areKept ? MAX_INLINE : Infinity
    const onRepeated = (server: string, count: number): void => events.repeatedInvalidation.emit({ server, count })
    this.events = events
    this.maxValueBytes = maxValueBytes
    this.runtime = runtime
    this.isEnabled = enabled
    this.scopes = enabled && (nested || maxGenerations !== undefined) ? new Scopes() : undefined
    this.nested = enabled && nested ? new Nested(runtime, log) : undefined
    this.core = {
      runtime,
      turn,
      log,
      limitedLog: new RateLimitedLog(log, () => runtime.now()),
      events,
      tracer: undefined,
      servers: new Servers({ runtime, turn, log, names: new Names(namespace), maxInline, onRepeated }, store),
      maxValueBytes,
      localTtl: local.ttl,
      isNested: nested,
      copies,
      notes: new Notes(runtime),
      flights: new BusyLists(),
      reads: new SingleFlight(turn),
      invalidations: new SingleFlight(turn),
      tasks: new Tasks(),
      limit: maxGenerations === undefined ? undefined : new Limit(maxGenerations),
      callGenerator: (run, slotOwner) => this.callGenerator(run, slotOwner),
      waiters: 0,
      isClosing: false,
      isClosed: false,
    }
    this.verifier = new Verifier(this.core, this.scopes)
  }

  /** Why a call with this policy runs as if there were no cache, if it does. It throws if the policy's `bypass` does. */
  bypassOf({ bypass, name = OTHER }: Policy): string | undefined {
    if (!this.isEnabled) return 'disabled'
    if (openTransaction()) return 'transaction'
    return bypass?.(name) ? 'bypass' : undefined
  }

  verifyRate({ verify, name = OTHER }: Policy): number {
    return verify ? verify(name) : 0
  }

  isRecentlyInvalidated(job: Job<unknown>): Promise<boolean> {
    return isRecentlyInvalidated(this.core, job)
  }

  get<T>(job: Job<T>): Promise<Result<T>> {
    const { core } = this
    const scope = this.scopes?.current()
    try {
      const bypass = this.bypassOf(job.policy)
      if (bypass) return this.bypass(job, bypass)
      const rate = this.verifyRate(job.policy)
      if (rate > 0 && core.runtime.random() < rate) return this.verify(job, rate === 1)
    } catch (error) {
      return Promise.reject(error)
    }
    if (!scope || !this.nested) return get(core, job, scope)
    // An inner read always asks the store, whatever `local.ttl` allows: what is made from it may be kept far longer.
    return this.resolve(new Caller(core, job, { earliness: earlinessOf(core, job), scope }))
  }

  /** Resolves with a value that was generated after the call, however fresh the key is. */
  async refresh<T>(job: Job<T>): Promise<Result<T>> {
    const { core } = this
    const bypass = this.bypassOf(job.policy)
    if (bypass) return this.bypass(job, bypass)
    const result = await this.resolve(new Caller(core, job, { scope: this.scopes?.current(), isRefresh: true }))
    // The caller has its value, so this can't fail it. An invalidation that misses a server is repeated.
    if (!core.isClosed || (result.outcome === 'generated' && result.stored)) {
      await this.track(afterRefresh(core, job, result)).catch(() => {})
    }
    return result
  }

  /** The entry that the key holds, fresh or stale. It never generates, waits or counts. */
  async peek<T>(job: Job<T>): Promise<Entry<T> | undefined> {
    const { core, nested } = this
    if (openTransaction()) return undefined
    const caller = new Caller(core, job)
    const scope = this.scopes?.current()
    // A generator may look at its own old value without depending on it.
    if (!scope || !nested || nested.isOnlyKeyOf(scope, job.key)) return (await peek(core, caller)).entry
    return (await nested.read(scope, caller, locate(core, job.key), () => peek(core, caller))).entry
  }

  set<T>(job: Job<T>, product: Product): Promise<void> {
    return this.isEnabled ? this.write(() => set(this.core, job, product)) : this.delete(job.key, false, job.subject)
  }

  delete(key: string, soft: boolean, subject: Partial<Subject>): Promise<void> {
    return this.write(() => invalidateKey(this.core, key, soft, subject))
  }

  invalidate(target: Target): Promise<void> {
    return this.write(() => invalidateTags(this.core, target))
  }

  /**
   * Sends an invalidation, and then emits its `event`. In a transaction it resolves at once, and does both when that has
   * ended. So a listener that purges a CDN does so after the commit too.
   */
  async afterTransaction(send: () => Promise<void>, event?: CacheEvents['invalidation']): Promise<void> {
    const invalidate = (): Promise<void> => send().then(() => event && this.events.invalidation.emit(event))
    const transaction = openTransaction()
    if (!transaction) return invalidate()
    const logFailure = (err: unknown): void =>
      this.core.log.error({ err }, 'dogpile: an invalidation failed after its write')
    transaction.defer({ send: invalidate, logFailure })
  }

  /**
   * For work that a generator leaves to another async context: returns a function that runs it as a part of the current
   * generator. Undefined if the cache does not follow calls.
   */
  bindScope(): (<Returned>(work: () => Returned) => Returned) | undefined {
    const { scopes } = this
    const scope = scopes?.current()
    return scopes && ((work) => scopes.inside(scope, work))
  }

  /** Counts `bytes` more against `local.maxBytes` for as long as the entry is kept. */
  charge(entry: Entry<unknown>, bytes: number): void {
    if (entry instanceof Copy) this.core.copies.grow(entry, bytes)
  }

  /** As `charge`, for bytes that the entry can do without. False if it has to. */
  reserve(entry: Entry<unknown>, bytes: number): boolean {
    return entry instanceof Copy && this.core.copies.reserve(entry, bytes)
  }

  stats(): CacheStats {
    const serversDown = this.core.servers.all().filter(({ isDown }) => isDown).length
    return { ...countsOf((event) => this.events[event].count), serversDown }
  }

  set tracer(tracer: Tracer | undefined) {
    this.core.tracer = tracer
  }

  /** From now on, what is generated in the background is dropped. */
  beginClosing(): void {
    this.core.isClosing = true
  }

  /** Releases every lock, so that other processes take over at once. */
  async close(): Promise<void> {
    const { core } = this
    const verifying = this.verifier.close()
    core.isClosed = true
    core.copies.close()
    for (const flight of core.flights.all()) flight.end()
    core.limit?.close()
    this.scopes?.close()
    await Promise.all([core.tasks.close(), verifying])
    // A refresh whose commit has just been answered goes on to invalidate what it outdated.
    await core.turn.end()
    await core.tasks.close()
    core.notes.close()
    await core.servers.close()
  }

  private verify<T>(job: Job<T>, isAlways: boolean): Promise<Result<T>> {
    const { core } = this
    const scope = this.scopes?.current()
    const caller = new Caller(core, job, { earliness: earlinessOf(core, job), scope, wantsOwnResult: isAlways })
    const outer = scope && this.nested?.bypass(scope, job, locate(core, job.key))
    return this.verifier.get({ caller, isAlways, ask: () => this.resolve(caller), outer })
  }

  private bypass<T>(job: Job<T>, reason: string): Promise<Result<T>> {
    const { core, nested } = this
    const scope = this.scopes?.current()
    if (this.isEnabled) this.events.bypass.emit(merged(job.subject, { reason }))
    return generateDirectly(core, job, {
      bypass: reason,
      ...(scope && nested?.bypass(scope, job, locate(core, job.key))),
    })
  }

  /** Answers a caller from the store. With `nested`, the generator that it comes from then depends on its key. */
  private resolve<T>(caller: Caller<T>): Promise<Result<T>> {
    const { core, nested } = this
    const { scope, job } = caller
    if (!scope || !nested) return resolve(core, caller)
    const cycle = nested.cycleTo(job.key, scope)
    return cycle
      ? Promise.reject(cycle)
      : nested.read(scope, caller, locate(core, job.key), () => resolve(core, caller))
  }

  private callGenerator(run: Run<unknown>, slotOwner: string): Promise<Product | undefined> {
    const { tracer } = this.core
    return tracer
      ? tracer('generation', run.job, () => this.callInScope(run, slotOwner))
      : this.callInScope(run, slotOwner)
  }

  private callInScope(run: Run<unknown>, slotOwner: string): Promise<Product | undefined> {
    const { scopes, nested } = this
    const { job } = run
    if (!scopes) return job.generate(run)
    const outer = scopes.current()
    return scopes.open(job.batch?.(), slotOwner, (scope) => nested?.generate(run, scope, outer) ?? job.generate(run))
  }

  private write(start: () => Promise<void>): Promise<void> {
    return this.core.isClosed ? Promise.reject(new Closed()) : this.track(start())
  }

  /** Has `close` wait for it. */
  private track(running: Promise<void>): Promise<void> {
    const remove = this.core.tasks.add({ close: () => running })
    running.then(remove, remove)
    return running
  }
}
