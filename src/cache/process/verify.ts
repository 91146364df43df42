import { Cycle, GenerationTimeout } from '../../base/errors'
import { merged } from '../../base/merged'
import type { Cancel } from '../../base/runtime'
import { type Tick, tick } from '../../base/tick'
import { type Job, type Result, saysNoValue } from '../job'
import { read } from '../protocol/read'
import type { Caller } from './caller'
import { Copy } from './copies'
import type { Core } from './core'
import { type Direct, generateDirectly, isRecentlyInvalidated } from './direct'
import type { Scopes } from './scope'

/** A write reaches the source first and its invalidation follows. A difference is a mismatch if none has come by then. */
const GRACE_TIME = 2000

/** One caller's verification. */
interface Check<T> {
  readonly caller: Caller<T>
  /** The rate is 1, so the cache's answer is never what the caller gets. */
  readonly isAlways: boolean
  /** Answers the caller from the cache. */
  readonly ask: () => Promise<Result<T>>
  /** With `nested`, what tells the generator around it of this run. */
  readonly outer: Pick<Direct, 'addTags' | 'onEnd'> | undefined
}

/** The `verify` option. It stands around the cache: a caller is answered as usual, and then runs its own generator too. */
export class Verifier {
  private readonly runningKeys = new Set<string>()
  /** For each difference that is waiting out its grace time, what settles it now. */
  private readonly pending = new Set<() => Promise<void>>()

  constructor(
    private readonly core: Core,
    private readonly scopes: Scopes | undefined,
  ) {}

  async get<T>(check: Check<T>): Promise<Result<T>> {
    const { caller, isAlways } = check
    const { job } = caller
    const askedAt = tick()
    let cached: Result<T> | undefined
    try {
      cached = await check.ask()
    } catch (error) {
      if (!isAlways || caller.hasGenerator || error instanceof Cycle) throw error
    }
    if (cached && (caller.hasGenerator || !(isAlways || this.maySample(caller, cached)))) return cached
    const compare = (): Promise<Result<T>> => this.compare(check, comparableIn(cached), askedAt)
    if (isAlways || !cached) return this.inSlot(caller, compare)
    try {
      return await this.inSlot(caller, () => this.withinTime(job, compare()))
    } catch (err) {
      if (saysNoValue(err)) throw err
      this.core.limitedLog.warn({ err, ...job.subject }, 'dogpile: a verification failed, and the entry was served')
      return cached
    }
  }

  /** Settles the checks that are pending. */
  async close(): Promise<void> {
    await Promise.all(Array.from(this.pending, (settle) => settle()))
  }

  /** A sample must not add to a load that the cache is there to prevent. */
  private maySample<T>({ job, key, scope }: Caller<T>, { outcome }: Result<T>): boolean {
    const { limit } = this.core
    const hasRoom = !limit || limit.hasRoomFor(scope?.slotOwner ?? job.batch?.())
    return outcome === 'fresh' && hasRoom && !this.runningKeys.has(key)
  }

  private async inSlot<T>({ job, key, scope }: Caller<T>, work: () => Promise<Result<T>>): Promise<Result<T>> {
    const { core, scopes } = this
    const batch = job.batch?.()
    const owner = scope?.slotOwner ?? batch ?? core.runtime.uniqueId()
    const hasSlot = core.limit?.take(owner, scope !== undefined)
    this.runningKeys.add(key)
    try {
      return await (scopes && !scope ? scopes.open(batch, owner, work) : work())
    } finally {
      this.runningKeys.delete(key)
      if (hasSlot) core.limit?.free(owner)
    }
  }

  /** A generator that ignores its signal must not keep a caller from an entry that is there. */
  private withinTime<T>({ policy: { generationTime } }: Job<T>, running: Promise<Result<T>>): Promise<Result<T>> {
    return new Promise((resolve, reject) => {
      const cancel = this.core.runtime.after(generationTime, () => reject(new GenerationTimeout(generationTime)))
      running.then(resolve, reject).then(cancel)
    })
  }

  private async compare<T>(check: Check<T>, copy: Copy<T> | undefined, askedAt: Tick): Promise<Result<T>> {
    const { core } = this
    const { job } = check.caller
    // Within `replicaLag`, sources may differ.
    const entry = copy && job.policy.replicaLag > 0 && (await isRecentlyInvalidated(core, job)) ? undefined : copy
    const note = (path: string | undefined): void => {
      if (!entry || core.isClosed) return
      core.events.verification.emit(job.subject)
      if (path !== undefined) this.confirmLater(job, entry, askedAt, path)
    }
    let isComparable = false
    try {
      const result = await generateDirectly(core, job, {
        bypass: 'verify',
        ...check.outer,
        onProduct(product, { refusal }) {
          isComparable = product?.use !== 'skip' && (product ?? refusal) !== undefined
        },
      })
      if (entry && isComparable) note(job.difference?.(entry.value, result.entry?.value))
      return result
    } catch (error) {
      // The source has answered that there is no value.
      if (saysNoValue(error)) note('')
      throw error
    }
  }

  private confirmLater<T>(job: Job<T>, copy: Copy<T>, askedAt: Tick, path: string): void {
    const { core, pending } = this
    const url = job.url?.()
    const mismatch = merged(job.subject, { ...(url && { url }), age: core.runtime.now() - copy.createdAt, path })
    let cancel: Cancel | undefined
    const settle = async (): Promise<void> => {
      cancel?.()
      const isUnexplained = await wasNotInvalidated(copy, askedAt).catch(() => false)
      if (!pending.delete(settle) || !isUnexplained) return
      core.events.mismatch.emit(mismatch)
      core.limitedLog.warn(mismatch, 'dogpile: the cache and the source disagree')
    }
    cancel = core.runtime.after(GRACE_TIME, settle, { unref: true })
    pending.add(settle)
  }
}

/** The entry, unless it is known to be in doubt: stale, not confirmed by the store, or made within `replicaLag`. */
function comparableIn<T>(cached: Result<T> | undefined): Copy<T> | undefined {
  const entry = cached?.outcome === 'stale' ? undefined : cached?.entry
  return entry instanceof Copy && entry.head && entry.goneAt === Infinity ? entry : undefined
}

/** Either proves it. The entry may have expired and been replaced since, and the change log of a busy fleet may have a gap. */
async function wasNotInvalidated({ location, tags, head }: Copy, since: Tick): Promise<boolean> {
  const found = await read(location, tags.ids, head)
  const isStillStored = found.head?.id === head?.id && !found.isStale
  return isStillStored || (!location.server.changes.isMissing && location.validitySince(since, tags) === 'valid')
}
