import type { Product } from '../../cache/job'
import type { CachedRoute } from '../cached-route'
import type { Fields } from '../protocol/fields'
import { freshnessOf } from '../protocol/freshness'

/** How long a stale response is kept for its validators. */
const KEEP_FOR_VALIDATION = 3_600_000

type Lifetime = Omit<Product, 'body'>

/** How the cache is to keep a response that is `age` old. Undefined if it could never be of use. */
export function lifetimeOf(route: CachedRoute, status: number, headers: Fields, age: number): Lifetime | undefined {
  if (!route.followsHeaders) return {}
  const { settings } = route
  const freshness = freshnessOf(status, headers, Date.now())
  if (freshness.lifetime === undefined) return undefined
  const ttl = freshness.lifetime - age
  // Only the route's own options can allow stale use: `defaults` were written with fixed ttls in mind.
  const staleTtl = freshness.staleTtl ?? settings.staleTtl ?? 0
  const staleIfError = freshness.staleIfError ?? settings.staleIfError ?? 0
  const validators = headers.etag !== undefined || headers['last-modified'] !== undefined
  const keep = validators ? KEEP_FOR_VALIDATION - Math.min(0, ttl) : 0
  if (ttl + Math.max(staleTtl, staleIfError, keep) <= 0) return undefined
  return { use: ttl + staleTtl > 0 ? 'store' : 'withhold', ttl, staleTtl, staleIfError, keep }
}
