import { types } from 'node:util'
import { invalid } from '../base/check'
import type { Duration } from '../base/duration'
import { canonicalKey, type Key } from '../base/key'
import { shortened, type WarnOnce } from '../base/warn'
import type { Cache } from '../cache/cache'
import type { Job, Result } from '../cache/job'
import type { CachePolicy } from '../cache/policy'
import { type GenerationContext, type LoadContext, loadContext } from './context'
import { LEFT_OUT_BODY, type StoredValue } from './stored-value'
import type { Values } from './values'

export type Load<K, T> = (missing: K[], context: LoadContext<K>) => Map<K, T> | Promise<Map<K, T>>

export interface SmartGetMany {
  <K, T>(keys: readonly K[], load: Load<K, T>): Promise<(T | undefined)[]>
  <K, T>(
    keys: readonly K[],
    ttlOrPolicy: Duration | CachePolicy | undefined,
    load: Load<K, T>,
  ): Promise<(T | undefined)[]>
}

/** Each distinct key is a job like any other. Only their generations are gathered. */
export async function getMany(
  cache: Cache,
  values: Values,
  keys: readonly Key[],
  ttlOrPolicy: unknown,
  load?: unknown,
): Promise<unknown[]> {
  if (load === undefined && typeof ttlOrPolicy === 'function')
    return getMany(cache, values, keys, undefined, ttlOrPolicy)
  if (!Array.isArray(keys)) throw invalid('keys', 'an array', keys)
  if (typeof load !== 'function') throw invalid('load', 'a function', load)
  const policy = values.policy(ttlOrPolicy)
  const batch = new Batch(load as Load<Key, unknown>, cache, values.warnings)
  const jobs = new Map<string, Job<StoredValue>>()
  const names = Array.from(keys as readonly Key[], (key) => {
    const name = canonicalKey(key)
    if (!jobs.has(name))
      jobs.set(
        name,
        values.jobWith(key, policy, (context) => batch.generate(name, key, context), name),
      )
    return name
  })
  const results = new Map(Array.from(jobs, ([name, job]) => [name, batch.get(name, job)]))
  const answered = new Set<string>()
  // Every position gets an object of its own, so a key that is given twice reads its second from the entry.
  const valueFor = (name: string, result: Result<StoredValue>): unknown => {
    if (answered.has(name)) return result.entry?.value.read()
    answered.add(name)
    return values.valueIn(result)
  }
  return Promise.all(names.map((name) => results.get(name)?.then((result) => valueFor(name, result))))
}

interface Wanted {
  readonly key: Key
  readonly context: GenerationContext
  readonly resolve: (value: unknown) => void
  readonly reject: (error: unknown) => void
}

/**
 * Calls `load` once every key has been answered, locked, or left to another caller. It never waits for those others,
 * so two batches that each hold what the other wants can't deadlock.
 */
class Batch {
  /** In the caller's order, which `load` gets them in too. */
  private readonly names: string[] = []
  /** Keys that are still being read or locked. */
  private readonly busy = new Set<string>()
  /** The keys of the next `load`. */
  private wanted = new Map<string, Wanted>()
  /** Names the next `load` to the cache. */
  private id: string | undefined
  /** Calls `load` as a part of its keys' generations. */
  private inside: ReturnType<Cache['bindScope']>
  private isDue = false

  constructor(
    private readonly load: Load<Key, unknown>,
    private readonly cache: Cache,
    private readonly warnings: WarnOnce,
  ) {}

  get(name: string, job: Job<StoredValue>): Promise<Result<StoredValue>> {
    const settle = (): void => this.setBusy(name, false)
    let background: Promise<unknown> | undefined
    const inBatch: Pick<Job<StoredValue>, 'batch' | 'onWait' | 'onBackground'> = {
      batch: () => (this.id ??= this.cache.runtime.uniqueId()),
      onWait: (waiting) => this.setBusy(name, !waiting),
      onBackground: (ended) => {
        background = ended
      },
    }
    this.names.push(name)
    this.busy.add(name)
    return this.cache.get(Object.assign(job, inBatch, { load: this.load })).finally(() => {
      if (background) background.then(settle)
      else settle()
    })
  }

  generate(name: string, key: Key, context: GenerationContext): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.wanted.set(name, { key, context, resolve, reject })
      this.inside ??= this.cache.bindScope()
      this.setBusy(name, false)
    })
  }

  private setBusy(name: string, isBusy: boolean): void {
    if (isBusy) this.busy.add(name)
    else this.busy.delete(name)
    if (this.isDue || this.busy.size > 0 || this.wanted.size === 0) return
    this.isDue = true
    // Keys whose holder has failed stop waiting in the same turn, and are to be loaded together too.
    this.cache.runtime.atTurnEnd(() => this.flush())
  }

  private async flush(): Promise<void> {
    const { wanted, inside, load } = this
    this.isDue = false
    if (this.busy.size > 0) return
    this.wanted = new Map()
    this.id = this.inside = undefined
    try {
      const keys = this.names.filter((name) => wanted.has(name)).map((name) => (wanted.get(name) as Wanted).key)
      const call = (): unknown => load(keys, loadContext(wanted))
      const loaded: unknown = await (inside ? inside(call) : call())
      if (!types.isMap(loaded)) throw invalid('load', 'a function that returns a Map', loaded)
      // By canonical key: a database may give back 7 for '7', and an array is never the same object.
      const found = new Map(Array.from(loaded, ([key, value]) => [canonicalKey(key), value]))
      const leftOut = [...wanted.keys()].find((name) => !found.has(name))
      const absent = leftOut !== undefined && this.mayBeMisspelt(leftOut, found) ? LEFT_OUT_BODY : undefined
      for (const [name, { resolve }] of wanted) resolve(found.has(name) ? found.get(name) : absent)
    } catch (error) {
      for (const { reject } of wanted.values()) reject(error)
    }
  }

  /** True if `load` returned a key that nobody asked for, such as `7` for `['user', 7]`. Storing `undefined` could hide a row. */
  private mayBeMisspelt(leftOut: string, found: ReadonlyMap<string, unknown>): boolean {
    const asked = new Set(this.names)
    const stranger = [...found.keys()].find((name) => !asked.has(name))
    if (stranger === undefined) return false
    // Warn once for each source text, since each call may make a new function.
    this.warnings.give(
      'FST_DOGPILE_BATCH_KEYS',
      String(this.load),
      `smartGetMany's load left out the key ${shortened(leftOut)} and returned ${shortened(stranger)}, which was not ` +
        'asked for, so nothing was stored for the keys left out. Key the Map by the keys that load is given.',
    )
    return true
  }
}
