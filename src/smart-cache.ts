import { callback, checkOptions, flag, invalid, listOf, text } from './base/check'
import type { Duration } from './base/duration'
import { canonicalKey, type Key } from './base/key'
import { groupsToPurge } from './base/path-group'
import { shortened, type WarnOnce } from './base/warn'
import type { Cache } from './cache/cache'
import { type CacheEvents, type CacheStats, statsOf } from './cache/events'
import type { CachePolicy } from './cache/policy'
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
  /** The counters of this process. */
  stats(): CacheStats
  on<Name extends keyof CacheEvents>(event: Name, listener: (event: CacheEvents[Name]) => unknown): SmartCache
  off<Name extends keyof CacheEvents>(event: Name, listener: (event: CacheEvents[Name]) => unknown): SmartCache
  /** Undefined on Redis and on the in-process store. */
  readonly client: MemcachedClient | undefined
}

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
    async set(key, value, ttlOrPolicy) {
      await values.set(key, value, ttlOrPolicy)
      events.invalidation.emit({ kind: 'set', soft: false, key })
    },
    async delete(key, options) {
      const soft = isSoft(options)
      await cache.delete(canonicalKey(key), soft, { key })
      events.invalidation.emit({ kind: 'delete', soft, key })
    },
    async invalidateTags(given, options) {
      const soft = isSoft(options)
      const tags = Array.isArray(given) ? [...new Set(listOf(text)(given, 'tags'))] : [text(given, 'tags')]
      await cache.invalidate({ tags, soft })
      events.invalidation.emit({ kind: 'tags', soft, tags })
    },
    async purge(path, options) {
      const soft = isSoft(options)
      const groups = groupsToPurge(path)
      if (PATTERN.test(path)) warnOfPattern(warnings, shortened(path))
      await cache.invalidate({ groups, soft })
      events.invalidation.emit({ kind: 'purge', soft, path })
    },
    async clear(options) {
      const soft = isSoft(options)
      await cache.invalidate({ everything: true, soft })
      events.invalidation.emit({ kind: 'clear', soft })
    },
    stats: () => statsOf(events),
    on(event, listener) {
      channelOf(event, listener).add(listener)
      return smartCache
    },
    off(event, listener) {
      channelOf(event, listener).remove(listener)
      return smartCache
    },
  }
  return smartCache
}

function warnOfPattern(warnings: WarnOnce, path: string): void {
  warnings.give(
    'FST_DOGPILE_PURGE_PATTERN',
    path,
    `purge('${path}') takes one path, not a pattern, so it reached only the path spelt just so. ` +
      'To invalidate many responses, give their route `tags` and call invalidateTags.',
  )
}
