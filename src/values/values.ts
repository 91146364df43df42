import { checkOptions, invalid } from '../base/check'
import { firstDifference } from '../base/difference'
import type { Duration } from '../base/duration'
import { canonicalKey, type Key } from '../base/key'
import { shortened, type WarnOnce } from '../base/warn'
import type { Cache } from '../cache/cache'
import { OTHER, type Subject } from '../cache/events'
import { plainKeyOf, versionedKey } from '../cache/format/names'
import type { Generation, Job, Product, Result } from '../cache/job'
import { type CachePolicy, type Policy, type PolicyOptions, policyShape, resolvePolicy, version } from '../cache/policy'
import { type Choices, type GenerationContext, generationContext } from './context'
import { type Serialized, type Serializer, serialize } from './serializer'
import { LEFT_OUT_BODY, LeftOut, StoredValue } from './stored-value'

export type Generate<T> = (context: GenerationContext) => T | Promise<T>

export interface SmartGet {
  <T>(key: Key, generate: Generate<T>): Promise<T>
  <T>(key: Key, ttlOrPolicy: Duration | CachePolicy | undefined, generate: Generate<T>): Promise<T>
}

/** What a key holds. Times are milliseconds since 1970. */
export interface Peeked<T> {
  value: T
  fresh: boolean
  createdAt: number
  /** `Infinity` without a ttl. */
  staleAt: number
}

/** Caches values: checks a caller's arguments, and describes them as a job. */
export class Values {
  /** Most calls give a ttl and nothing else, and mostly the same. */
  private last: { readonly ttl: unknown; readonly policy: Policy } | undefined

  constructor(
    private readonly cache: Cache,
    private readonly defaults: PolicyOptions,
    private readonly serializer: Serializer | undefined,
    readonly warnings: WarnOnce,
  ) {}

  get(key: Key, ttlOrPolicy: unknown, generate?: unknown): Promise<unknown> {
    try {
      return this.cache.get(this.job(key, ttlOrPolicy, generate)).then(this.valueIn)
    } catch (error) {
      return Promise.reject(error)
    }
  }

  async peek(key: Key, options: unknown = {}): Promise<Peeked<unknown> | undefined> {
    // Whatever is still kept is shown, for the policy that it was stored with is not known here.
    const policy = this.policy({ ...checkOptions({ version }, options, ''), staleTtl: Infinity })
    const entry = await this.cache.peek(this.jobWith(key, policy, () => undefined))
    if (!entry) return undefined
    const { createdAt, staleAt } = entry
    return { value: entry.value.read(), fresh: this.cache.runtime.now() < staleAt, createdAt, staleAt }
  }

  /** Where the cache is bypassed, this is a `delete`. */
  async set(key: Key, value: unknown, ttlOrPolicy: unknown): Promise<void> {
    const { cache } = this
    const job = this.jobWith(key, this.policy(ttlOrPolicy), () => value)
    const { body } = job.serialize(value)
    if (cache.isEnabled && cache.bypassOf(job.policy)) return this.delete(key, false)
    await cache.afterTransaction(() => cache.set(job, { body }), { kind: 'set', soft: false, key })
  }

  async refresh(key: Key, ttlOrPolicy: unknown, generate?: unknown): Promise<unknown> {
    const result = await this.cache.refresh(this.job(key, ttlOrPolicy, generate))
    // A bypassed one has not replaced the entry, so that is deleted. If that misses a server, it is repeated.
    if (result.outcome === 'generated' && result.bypass && this.cache.isEnabled)
      await this.delete(key, false).catch(() => {})
    return this.valueIn(result)
  }

  delete(key: Key, soft: boolean): Promise<void> {
    const name = canonicalKey(key)
    return this.cache.afterTransaction(() => this.cache.delete(name, soft, { key }), { kind: 'delete', soft, key })
  }

  readonly valueIn = (result: Result<StoredValue>): unknown => {
    const { entry } = result
    if (result.outcome === 'generated' && result.forCaller !== undefined) return result.forCaller
    if (entry?.value.becomesHot(result.outcome === 'waited'))
      entry.value.keepParsed((bytes) => this.cache.reserve(entry, bytes))
    return entry?.value.read()
  }

  /** The policy may be left out. `route` is the name that it has unless it gives one. */
  job(key: Key, ttlOrPolicy: unknown, generate?: unknown, route?: string): Job<StoredValue> {
    if (generate === undefined && typeof ttlOrPolicy === 'function') return this.job(key, undefined, ttlOrPolicy, route)
    if (typeof generate !== 'function') throw invalid('generate', 'a function', generate)
    const policy = this.policy(ttlOrPolicy)
    const named = route === undefined || policy.name !== undefined ? policy : { ...policy, name: route }
    return this.jobWith(key, named, generate as Generate<unknown>)
  }

  jobWith(key: Key, policy: Policy, generate: Generate<unknown>, name = canonicalKey(key)): ValueJob {
    const subject = { name: policy.name === undefined ? OTHER : this.cache.figures.admit(policy.name), key }
    return new ValueJob(versionedKey(name, policy.version), policy, subject, generate, this.serializer, this.warnings)
  }

  policy(given: unknown): Policy {
    if (typeof given === 'object')
      return resolvePolicy(this.defaults, checkOptions(policyShape, given as CachePolicy, ''))
    if (!this.last || this.last.ttl !== given) {
      this.last = { ttl: given, policy: resolvePolicy(this.defaults, checkOptions(policyShape, { ttl: given }, '')) }
    }
    return this.last.policy
  }
}

class ValueJob implements Job<StoredValue> {
  /** That of `smartGetMany`, if the job is part of a batch. */
  load: unknown

  constructor(
    readonly key: string,
    readonly policy: Policy,
    readonly subject: Subject,
    private readonly make: Generate<unknown>,
    private readonly serializer: Serializer | undefined,
    private readonly warnings: WarnOnce,
  ) {}

  open(body: Buffer, mayBeKept: boolean): StoredValue {
    return body === LEFT_OUT_BODY ? new LeftOut(this.load) : new StoredValue(body, this.serializer, mayBeKept)
  }

  elsewhere(value: StoredValue): string | undefined {
    return value instanceof LeftOut && !value.answers(this.load) ? this.key : undefined
  }

  async generate(generation: Generation<StoredValue>): Promise<Product> {
    const { make } = this
    const choices: Choices = { ttl: undefined, use: undefined }
    const value = await make(generationContext(generation, choices))
    if (value === LEFT_OUT_BODY) return { body: LEFT_OUT_BODY, use: 'skip' }
    const { body, twin } = this.serialize(value)
    return { body, ttl: choices.ttl, use: choices.use, forCaller: twin }
  }

  difference(stored: StoredValue, made: StoredValue | undefined): string | undefined {
    return made ? firstDifference(stored.read(), made.read(), this.policy.verifyIgnore) : ''
  }

  serialize(value: unknown): Serialized {
    return serialize(value, this.serializer, (property, kind) => this.warnOfLoss(property, kind))
  }

  private warnOfLoss(property: string, kind: string): void {
    // Indexes and ids would make a new mistake of each row.
    this.warnings.give(
      'FST_DOGPILE_EMPTY_VALUE',
      `${kind} ${property.replace(/[^.[\]]*\d[^.[\]]*/g, '')}`,
      `For the key ${shortened(plainKeyOf(this.key))}, ${property} is stored as {}: it is an instance of ${kind} with no enumerable ` +
        'properties of its own. Return plain data in its place, or give it a toJSON().',
    )
  }
}
