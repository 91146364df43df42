import type { Entry, Product } from '../../cache/job'
import type { Policy } from '../../cache/policy'
import { controlOf } from '../protocol/control'
import type { Fields } from '../protocol/fields'
import { freshnessOf } from '../protocol/freshness'
import type { StoredResponse } from '../replay/stored-response'
import type { CachedRoute } from '../route/cached-route'

/** How long a stale response is kept for its validators. */
const KEEP_FOR_VALIDATION = 3_600_000
/** The least time that a URL's first variant is kept past its ttl, to lead requests to the others. */
const KEEP_FOR_VARIANTS = 3_600_000

export type Lifetime = Omit<Product, 'body'>
type Windows = Pick<Policy, 'staleTtl' | 'staleIfError'>

/** How the cache is to keep a response that is `age` old. `chosen` is from `reply.cacheTtl`. Undefined if it is of no use. */
export function lifetimeOf(
  route: CachedRoute,
  status: number,
  headers: Fields,
  age: number,
  chosen?: number,
): Lifetime | undefined {
  if (!route.followsHeaders) return chosen === undefined ? {} : { ttl: chosen }
  const { settings } = route
  const freshness = freshnessOf(status, headers, controlOf(headers, settings.controlHeaders), Date.now())
  const left = chosen ?? (freshness.lifetime === undefined ? undefined : freshness.lifetime - age)
  if (left === undefined) return undefined
  const ttl = Math.min(left, settings.maxTtl ?? Infinity)
  // Only the route's own options can allow stale use: `defaults` were written with fixed ttls in mind.
  const staleTtl = freshness.staleTtl ?? settings.staleTtl ?? 0
  const staleIfError = freshness.staleIfError ?? settings.staleIfError ?? 0
  const validators = headers.etag !== undefined || headers['last-modified'] !== undefined
  const keep = validators ? KEEP_FOR_VALIDATION - Math.min(0, ttl) : 0
  if (ttl + Math.max(staleTtl, staleIfError, keep) <= 0) return undefined
  return { use: ttl + staleTtl > 0 ? 'store' : 'withhold', ttl, staleTtl, staleIfError, keep }
}

/** Keeps a URL's first variant at least until one that is generated in its last fresh moment has gone stale. */
export function outlivingVariants(route: CachedRoute, lifetime: Lifetime): Lifetime {
  const { ttl = route.policy.ttl, keep = 0, use } = lifetime
  // A fixed ttl of 0 stores nothing, and `keep` would change that.
  if (ttl === 0 && use === undefined) return lifetime
  return { ...lifetime, keep: Math.max(keep, KEEP_FOR_VARIANTS, ttl) }
}

/** For how long past its ttl a stored response is served during a generation, and in place of a failure. */
export function windowsOf(route: CachedRoute, { head, headers, terms }: StoredResponse): Windows {
  if (terms.isSignpost) return { staleTtl: 0, staleIfError: 0 }
  if (!route.followsHeaders) return route.policy
  const { staleTtl = 0, staleIfError = 0 } = lifetimeOf(route, head.status, headers, 0, terms.ttl) ?? {}
  return { staleTtl, staleIfError }
}

/** Whether others get `old` at once while a request regenerates it. */
export function isServable(route: CachedRoute, old: Entry<StoredResponse> | undefined): old is Entry<StoredResponse> {
  return old !== undefined && old.staleAt + windowsOf(route, old.value).staleTtl > Date.now()
}
