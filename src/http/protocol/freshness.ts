import { deltaSeconds, directives, type Fields, fieldText, httpDate } from './fields'

/** What a response's own headers allow a shared cache. Milliseconds. */
interface Freshness {
  /** How long it is fresh, counted from when its origin made it. Undefined if it does not say and we may not guess. */
  readonly lifetime: number | undefined
  /** The windows of RFC 5861: 0 where stale use is forbidden, undefined where the response is silent. */
  readonly staleTtl: number | undefined
  readonly staleIfError: number | undefined
}

const HEURISTIC_STATUSES = new Set([200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501])
const HEURISTIC_SHARE = 0.1
const LONGEST_HEURISTIC = 86_400_000
const NEVER_STALE = ['no-cache', 'must-revalidate', 'proxy-revalidate', 's-maxage']

/** RFC 9111 §4.2. Freshness information that is present but malformed makes the response stale. */
export function freshnessOf(status: number, headers: Fields, now: number): Freshness {
  const control = directives(headers['cache-control'])
  const neverStale = NEVER_STALE.some((name) => control.has(name))
  return {
    lifetime: control.has('no-cache') ? 0 : freshFor(status, headers, control, now),
    staleTtl: neverStale ? 0 : deltaSeconds(control.get('stale-while-revalidate')),
    staleIfError: neverStale ? 0 : deltaSeconds(control.get('stale-if-error')),
  }
}

function freshFor(status: number, headers: Fields, control: Map<string, string>, now: number): number | undefined {
  const maxAge = control.get('s-maxage') ?? control.get('max-age')
  const age = fieldText(headers.age).trim()
  if (age !== '' && deltaSeconds(age) === undefined) return 0
  if (maxAge !== undefined) return deltaSeconds(maxAge) ?? 0
  const date = httpDate(headers.date) ?? now
  if (headers.expires !== undefined) return Math.max(0, (httpDate(headers.expires) ?? date) - date)
  if (!HEURISTIC_STATUSES.has(status) && !control.has('public')) return undefined
  const modified = httpDate(headers['last-modified'])
  if (modified === undefined) return headers.etag === undefined ? undefined : 0
  return Math.min(LONGEST_HEURISTIC, Math.max(0, date - modified) * HEURISTIC_SHARE)
}

/** How old a response is on arrival (RFC 9111 §4.2.3). `askedAt` is when the handler was called. */
export function ageOf(headers: Fields, askedAt: number, now: number): number {
  // Date is rounded down to a second, which must not cost a response with max-age=1 most of its life.
  const byDate = now - (httpDate(headers.date) ?? now) - 1000
  const stated = deltaSeconds(fieldText(headers.age).trim())
  // Only a response that came through another cache can have aged while the handler worked.
  return Math.max(0, byDate, stated === undefined ? 0 : stated + now - askedAt)
}
