import { merged } from '../../base/merged'
import type { Cancel } from '../../base/runtime'
import { type Tick, tick } from '../../base/tick'
import { type Job, type Result, saysNoValue } from '../job'
import type { Caller } from './caller'
import { Copy } from './copies'
import type { Core } from './core'
import { generateDirectly } from './direct'
import type { Scopes } from './scope'

/** A write reaches the source first and its invalidation follows. A difference is a mismatch if none has come by then. */
const GRACE_TIME = 2000

/** The `verify` option. It stands around the cache: a caller is answered as usual, and then runs its own generator too. */
export class Verifier {
  private readonly runningKeys = new Set<string>()
  /** For each difference that is waiting out its grace time, what settles it now. */
  private readonly pending = new Set<() => Promise<void>>()

  constructor(
    private readonly core: Core,
    private readonly scopes: Scopes | undefined,
  ) {}

  /** `ask` answers the caller from the cache. With `isAlways`, a rate of 1, that answer is never what it gets. */
  async get<T>(caller: Caller<T>, isAlways: boolean, ask: () => Promise<Result<T>>): Promise<Result<T>> {
    const { core } = this
    const { job } = caller
    const askedAt = tick()
    let cached: Result<T> | undefined
    try {
      cached = await ask()
    } catch (error) {
      if (!isAlways || caller.hasGenerator || !caller.failure) throw error
    }
    if (cached && (caller.hasGenerator || !(isAlways || this.maySample(caller, cached)))) return cached
    const entry = cached?.outcome === 'stale' ? undefined : cached?.entry
    try {
      return await this.inSlot(caller, () => this.compare(job, entry instanceof Copy ? entry : undefined, askedAt))
    } catch (error) {
      if (isAlways || !cached || saysNoValue(error) || core.isClosed) throw error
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

  private async compare<T>(job: Job<T>, copy: Copy<T> | undefined, askedAt: Tick): Promise<Result<T>> {
    const { core } = this
    const note = (path: string | undefined): void => {
      // What the store could not confirm may have been invalidated unseen. And within `replicaLag`, sources may differ.
      if (!copy?.head || copy.goneAt < Infinity) return
      core.events.verification.emit(job.subject)
      if (path !== undefined) this.confirmLater(job, copy, askedAt, path)
    }
    let isComparable = false
    try {
      const result = await generateDirectly(core, job, {
        bypass: 'verify',
        onProduct(product, { recentlyInvalidated, refusal }) {
          isComparable = !recentlyInvalidated && product?.use !== 'skip' && (product ?? refusal) !== undefined
        },
      })
      if (copy && isComparable) note(job.difference?.(copy.value, result.entry?.value))
      return result
    } catch (error) {
      // The source has answered that there is no value.
      if (saysNoValue(error)) note('')
      throw error
    }
  }

  private confirmLater<T>(job: Job<T>, { location, tags, createdAt }: Copy<T>, askedAt: Tick, path: string): void {
    const { core, pending } = this
    const url = job.url?.()
    const mismatch = merged(job.subject, { ...(url && { url }), age: core.runtime.now() - createdAt, path })
    let cancel: Cancel | undefined
    const settle = async (): Promise<void> => {
      cancel?.()
      const isRead = await location.server.changes.check()
      if (!pending.delete(settle) || !isRead || location.validitySince(askedAt, tags) !== 'valid') return
      core.events.mismatch.emit(mismatch)
      core.limitedLog.warn(mismatch, 'dogpile: the cache and the source disagree')
    }
    cancel = core.runtime.after(GRACE_TIME, settle, { unref: true })
    pending.add(settle)
  }
}
