import { callback, checkOptions, flag, invalid, listOf, text } from './base/check'
import type { Duration } from './base/duration'
import type { Key } from './base/key'
import { groupsToPurge } from './base/path-group'
import { shortened, type WarnOnce } from './base/warn'
import type { Cache } from './cache/cache'
import type { CacheEvents, CacheStats, NameStats, Tracer } from './cache/events'
import type { CachePolicy } from './cache/policy'
import { transaction } from './cache/transaction'
import type { MemcachedClient } from './memcached'
import type { Peeked, SmartGet, Values } from './values/values'

export interface InvalidateOptions {
  /** Marks entries stale, so that they are still served while one caller regenerates. */
  soft?: boolean | undefined
}

/** Once an invalidation has resolved, no later call in any process gets what it concerned, but within a `local.ttl`. */
export interface SmartCache {
  /** What the key holds, fresh or stale. It never generates or waits. */
  peek<T = unknown>(key: Key, options?: Pick<CachePolicy, 'version'>): Promise<Peeked<T> | undefined>
  /** Invalidates the key as `delete` does, and stores `value` in its place. */
  set(key: Key, value: unknown, ttlOrPolicy?: Duration | CachePolicy): Promise<void>
  /** Generates anew, however fresh the key is. Others get the old value meanwhile, and keep it if this fails. */
  refresh: SmartGet
  delete(key: Key, options?: InvalidateOptions): Promise<void>
  invalidateTags(tags: string | readonly string[], options?: InvalidateOptions): Promise<void>
  /** Invalidates every cached response for a path: any query, host, variant and user. */
  purge(path: string, options?: InvalidateOptions): Promise<void>
  /** Invalidates this namespace, and nothing else on the servers. */
  clear(options?: InvalidateOptions): Promise<void>
  /**
   * For code inside a database's transaction. In `work` and all that it awaits, reads run their own generators and store
   * nothing, and invalidations are sent once it has settled.
   */
  transaction<T>(work: () => T | PromiseLike<T>): Promise<T>
  /** The counters of this process. */
  stats(): CacheStats
  /** The figures of this process for each `name`. */
  statsByName(): Record<string, NameStats>
  on<Name extends keyof CacheEvents>(event: Name, listener: (event: CacheEvents[Name]) => unknown): SmartCache
  off<Name extends keyof CacheEvents>(event: Name, listener: (event: CacheEvents[Name]) => unknown): SmartCache
  /** Undefined on Redis and on the in-process store. */
  readonly client: MemcachedClient | undefined
}

/** Under this key, a `smartCache` has the function that gives it a tracer. */
export const SET_TRACER = Symbol.for('fastify-dogpile.setTracer')

/** A parameter or a wildcard, as routers write them. A real path may hold one too, so it is purged all the same. */
const PATTERN = /^[^?#]*(\/:\w|\*|\/\{\w+\})/

export function smartCacheOf(
  cache: Cache,
  values: Values,
  client: MemcachedClient | undefined,
  warnings: WarnOnce,
): SmartCache {
  const { events } = cache
  const isSoft = (options: unknown): boolean =>
    options !== undefined && checkOptions({ soft: flag }, options, '').soft === true

  function channelOf<Name extends keyof CacheEvents>(event: Name, listener: unknown): (typeof events)[Name] {
    if (!Object.hasOwn(events, event)) throw invalid('event', `one of ${Object.keys(events).join(', ')}`, event)
    callback()(listener, 'listener')
    return events[event]
  }

  const smartCache: SmartCache = {
    client,
    peek: values.peek.bind(values) as SmartCache['peek'],
    refresh: values.refresh.bind(values) as SmartGet,
    set: (key, value, ttlOrPolicy) => values.set(key, value, ttlOrPolicy),
    delete: async (key, options) => values.delete(key, isSoft(options)),
    async invalidateTags(given, options) {
      const soft = isSoft(options)
      const tags = Array.isArray(given) ? [...new Set(listOf(text)(given, 'tags'))] : [text(given, 'tags')]
      await cache.afterTransaction(() => cache.invalidate({ tags, soft }), { kind: 'tags', soft, tags })
    },
    async purge(path, options) {
      const soft = isSoft(options)
      const groups = groupsToPurge(path)
      if (PATTERN.test(path)) warnOfPattern(warnings, shortened(path))
      await cache.afterTransaction(() => cache.invalidate({ groups, soft }), { kind: 'purge', soft, path })
    },
    async clear(options) {
      const soft = isSoft(options)
      await cache.afterTransaction(() => cache.invalidate({ everything: true, soft }), { kind: 'clear', soft })
    },
    transaction: async (work) => transaction(callback<typeof work>()(work, 'transaction')),
    stats: () => cache.stats(),
    statsByName: () => cache.figures.all(),
    on(event, listener) {
      channelOf(event, listener).add(listener)
      return smartCache
    },
    off(event, listener) {
      channelOf(event, listener).remove(listener)
      return smartCache
    },
  }
  const setTracer = (tracer: Tracer | undefined): void => {
    cache.tracer = tracer
  }
  return Object.defineProperty(smartCache, SET_TRACER, { value: setTracer })
}

function warnOfPattern(warnings: WarnOnce, path: string): void {
  warnings.give(
    'FST_DOGPILE_PURGE_PATTERN',
    path,
    `purge('${path}') takes one path, not a pattern, so it reached only the path spelt just so. ` +
      'To invalidate many responses, give their route `tags` and call invalidateTags.',
  )
}
