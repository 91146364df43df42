import { Closed } from '../base/errors'
import type { Store } from '../store/store'
import type { AttemptParts } from './attempt'
import { Call } from './call'
import { Context } from './context'
import { Copies, type LocalOptions } from './copies'
import type { Copy } from './copy'
import { createEvents, type Events, type Logger, type Subject } from './events'
import { Flights } from './flight'
import { copyFor, needsNoCheck } from './hit'
import { Invalidator } from './invalidator'
import type { Entry, Job, Result } from './job'
import { Links } from './links'
import { Locks } from './lock'
import { Names } from './names'
import { Reader } from './reader'
import { resolve } from './resolve'
import { type Runtime, systemRuntime } from './runtime'
import { Writer } from './writer'

interface CacheOptions {
  readonly store: Store
  readonly namespace: string
  readonly local: LocalOptions
  readonly maxValueBytes: number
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
  private readonly links: Links
  private readonly copies: Copies
  private readonly invalidator: Invalidator
  private readonly parts: AttemptParts

  constructor({ store, namespace, local, maxValueBytes, log, runtime = systemRuntime }: CacheOptions) {
    this.log = log
    this.maxValueBytes = maxValueBytes
    this.runtime = runtime
    this.events = createEvents(log)
    const context = new Context(runtime, new Names(namespace), this.events, log)
    this.context = context
    this.links = new Links(context, store)
    this.copies = new Copies(local)
    this.parts = {
      context,
      flights: new Flights(context),
      locks: new Locks(context),
      reader: new Reader(context, this.links, this.copies),
      writer: new Writer(context, this.copies, maxValueBytes),
      running: new Set(),
    }
    this.invalidator = new Invalidator(context, this.links, this.copies, (missed) => {
      for (const attempt of this.parts.running) attempt.notice(missed)
    })
  }

  /** A fresh local copy that the epoch vouches for is a hit. Everything else is in `resolve`. */
  get<T>(job: Job<T>): Promise<Result<T>> {
    const { runtime } = this
    // XFetch: the longer the last generation took, the sooner some caller finds the value stale.
    const eagerness = job.policy.earlyRefresh ? -Math.log(1 - runtime.random()) : 0
    const copy = copyFor(this.copies, job)
    const now = runtime.now()
    if (!copy?.isFresh(now, eagerness)) return resolve(this.parts, job, eagerness)
    this.links.follow()
    if (needsNoCheck(copy, now, this.copies.ttl)) {
      const result = this.hit(job, copy)
      return job.answersTogether ? this.context.turnEnd().then(() => result) : Promise.resolve(result)
    }
    const { epoch } = copy.origin.link
    if (!epoch.mayVouchFor(copy.stamp, now)) return resolve(this.parts, job, eagerness)
    return epoch.check().then((isRead) => {
      if (!isRead || !epoch.vouchesFor(copy.stamp)) return resolve(this.parts, job, eagerness)
      copy.checkedAt = now
      return this.hit(job, copy)
    })
  }

  /** The entry that the key holds, fresh or stale. It never generates, waits or counts. */
  async peek<T>(job: Job<T>): Promise<Entry<T> | undefined> {
    const call = new Call(this.context, job, 0)
    for (;;) {
      if (this.context.closed) throw new Closed()
      const view = await this.parts.reader.peek(job, call.key)
      if (!call.movesOn(view)) return call.old(call.see(view))
    }
  }

  /** Counts `bytes` more against `local.maxBytes` for as long as the entry is kept. */
  charge(entry: Entry<unknown>, bytes: number): void {
    this.copies.charge(entry as Copy, bytes)
  }

  /** As `charge`, for bytes that the entry can do without. False if it has to. */
  reserve(entry: Entry<unknown>, bytes: number): boolean {
    return this.copies.reserve(entry as Copy, bytes)
  }

  async delete(key: string, soft: boolean, subject: Subject): Promise<void> {
    if (this.context.closed) throw new Closed()
    await this.invalidator.key(key, soft, subject)
  }

  async invalidate(what: {
    tags?: readonly string[]
    groups?: readonly string[]
    everything?: boolean
    soft?: boolean
  }): Promise<void> {
    const { names, closed } = this.context
    if (closed) throw new Closed()
    const tagIds = what.everything ? [names.everything] : names.tagIds(what.tags ?? [], what.groups)
    if (tagIds.length > 0) await this.invalidator.tags(tagIds, what.soft ?? false)
  }

  /** Lets go of every lock, so that other processes take over at once. */
  async close(): Promise<void> {
    const { flights, locks, running } = this.parts
    this.context.closed = true
    this.copies.clear()
    flights.close()
    await Promise.all(Array.from(running, (attempt) => attempt.close()))
    await locks.close()
    this.links.close()
  }

  private hit<T>(job: Job<T>, entry: Copy<T>): Result<T> {
    this.events.hit.emit(job.subject)
    return { outcome: 'fresh', entry }
  }
}
