import { BusyLists } from '../base/busy-map'
import { Closed } from '../base/errors'
import type { Logger } from '../base/logger'
import { type Runtime, systemRuntime } from '../base/runtime'
import { SingleFlight } from '../base/single-flight'
import { Turn } from '../base/turn'
import type { Store } from '../store/store'
import { createEvents, type Events, type Subject } from './events'
import { Names } from './format/names'
import type { Entry, Job, Product, Result } from './job'
import { Caller } from './process/caller'
import { Copies, Copy, type LocalOptions } from './process/copies'
import { type Core, Tasks } from './process/core'
import { Limit } from './process/limit'
import { Nested } from './process/nested'
import { Notes } from './process/notes'
import { earlinessOf, generateUncached, get, peek, resolve } from './process/resolve'
import type { Run } from './process/run'
import { Scopes } from './process/scope'
import { afterRefresh, invalidateKey, invalidateTags, locate, set, type Target } from './process/write'
import { Servers } from './protocol/servers'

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
  readonly maxValueBytes: number
  readonly runtime: Runtime
  readonly isEnabled: boolean
  private readonly core: Core
  /** Undefined unless `nested` or `maxGenerations` has to know which generator a call comes from. */
  private readonly scopes: Scopes | undefined
  private readonly nested: Nested | undefined

  constructor(options: CacheOptions) {
    const { store, namespace, local, maxValueBytes, maxGenerations, log } = options
    const { nested = false, enabled = true, runtime = systemRuntime } = options
    const events = createEvents(log)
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
      events,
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
      isClosed: false,
    }
  }

  get<T>(job: Job<T>): Promise<Result<T>> {
    const { core } = this
    if (!this.isEnabled) return generateUncached(core, job)
    const scope = this.scopes?.current()
    if (!scope || !this.nested) return get(core, job, scope)
    // An inner read always asks the store, whatever `local.ttl` allows: what is made from it may be kept far longer.
    return this.resolve(new Caller(core, job, { earliness: earlinessOf(core, job), scope }))
  }

  /** Resolves with a value that was generated after the call, however fresh the key is. */
  async refresh<T>(job: Job<T>): Promise<Result<T>> {
    const { core } = this
    if (!this.isEnabled) return generateUncached(core, job)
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
    const caller = new Caller(core, job)
    const scope = this.scopes?.current()
    // A generator may look at its own old value without depending on it.
    if (!scope || !nested || nested.isOnlyKeyOf(scope, job.key)) return (await peek(core, caller)).entry
    return (await nested.read(scope, caller, locate(core, job.key), () => peek(core, caller))).entry
  }

  set<T>(job: Job<T>, product: Product): Promise<void> {
    return this.isEnabled ? this.write(() => set(this.core, job, product)) : this.delete(job.key, false, job.subject)
  }

  delete(key: string, soft: boolean, subject: Subject): Promise<void> {
    return this.write(() => invalidateKey(this.core, key, soft, subject))
  }

  invalidate(target: Target): Promise<void> {
    return this.write(() => invalidateTags(this.core, target))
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

  /** Releases every lock, so that other processes take over at once. */
  async close(): Promise<void> {
    const { core } = this
    core.isClosed = true
    core.copies.close()
    for (const flight of core.flights.all()) flight.end()
    core.limit?.close()
    this.scopes?.close()
    await core.tasks.close()
    // A refresh whose commit has just been answered goes on to invalidate what it outdated.
    await core.turn.end()
    await core.tasks.close()
    core.notes.close()
    await core.servers.close()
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
