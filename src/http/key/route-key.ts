/** A request becomes a key, or a reason to bypass the cache. */
import type { FastifyRequest } from 'fastify'
import { canonicalKey } from '../../base/key'
import { directives } from '../protocol/fields'
import type { CachedRoute } from '../route/cached-route'
import { credentialOf } from './credentials'
import { chosenValues, lacksSent, withoutIgnored } from './query'
import { hostOf, sentHeader } from './sent-headers'

export interface Bypass {
  readonly bypass: string
}

/** The key of a request's response, or why it must go to the handler and leave the cache alone. */
export function keyOf(route: CachedRoute, request: FastifyRequest): string | Bypass {
  const bypass = bypassReason(route, request)
  if (bypass !== undefined) return { bypass }
  const { key, user, vary } = route.settings
  let built = route.id() + keyPart(request.protocol) + keyPart(hostOf(request))
  if (user) {
    const id = user(request)
    if (typeof id === 'string' ? id === '' : !Number.isFinite(id)) return { bypass: 'user' }
    built += keyPart(String(id))
  }
  if (vary)
    for (const { name, select } of vary)
      built += select ? selectedPart(select(request)) : keyPart(sentHeader(request, name))
  const target = key ? canonicalKey(key(request)) : urlPart(route, request)
  return target === undefined ? { bypass: 'query' } : built + target
}

/** Why a request may be answered from a fresh entry, but must not start a generation. */
export function readOnlyReason(route: CachedRoute, request: FastifyRequest): string | undefined {
  const { range, 'cache-control': control } = request.headers
  if (range !== undefined) return 'range'
  return route.followsHeaders && control !== undefined && directives(control).has('no-store') ? 'no-store' : undefined
}

/** The request's URL, with only the parameters that count in its key. */
export function countedUrl(
  { settings, parameters, ignoredQuery }: CachedRoute,
  { originalUrl }: FastifyRequest,
): string {
  const path = pathOf(originalUrl)
  if (settings.key) return path
  if (!parameters && !ignoredQuery) return originalUrl
  const counts = (name: string): boolean =>
    parameters ? settings.query?.includes(name) === true : !ignoredQuery?.has(name)
  const query = [...new URLSearchParams(originalUrl.slice(path.length))].filter(([name]) => counts(name))
  return query.length === 0 ? path : `${path}?${new URLSearchParams(query)}`
}

/** Whether requests for other URLs may have the same key as this one. */
export function sharesKey({ settings, parameters, ignoredQuery }: CachedRoute, request: FastifyRequest): boolean {
  if (settings.key || ignoredQuery) return true
  return parameters !== undefined && !lacksSent(parameters, Object(request.query), request.url)
}

/** Each part carries its length, so that nothing a client sends can pass for the next part. */
export function keyPart(text: string | undefined): string {
  return text === undefined ? '-' : `${text.length}:${text}`
}

/** Anything but text is marked, so that a cookie with the text `null` does not select the variant of null. */
function selectedPart(selected: unknown): string {
  return selected === undefined || typeof selected === 'string'
    ? keyPart(selected)
    : `=${keyPart(canonicalKey([selected]))}`
}

function bypassReason(route: CachedRoute, request: FastifyRequest): string | undefined {
  const { skip, shared, user } = route.settings
  const own = route.cache.bypassOf(route.policy)
  if (own !== undefined) return own
  if (skip?.(request)) return 'skip'
  const credential = shared || user ? undefined : credentialOf(route, request)
  if (credential !== undefined) {
    route.warnings.give('CREDENTIALS', route.url)
    return credential
  }
  const { headers } = request
  // Only the origin may judge these two (RFC 9111 §4.3.2).
  if (headers['if-match'] !== undefined || headers['if-unmodified-since'] !== undefined) return 'precondition'
  // Some clients offer h2c on every request, and Node never takes it up.
  if (headers.upgrade !== undefined && headers.upgrade !== 'h2c') return 'upgrade'
  return request.body === undefined ? undefined : 'body'
}

/** Undefined if a parameter in `query` has a value that no key can hold. */
function urlPart({ parameters, ignoredQuery }: CachedRoute, request: FastifyRequest): string | undefined {
  // Both URLs count, since `rewriteUrl` may send one URL to different places, and the handler can see both.
  const { url } = request
  const original = (request.raw as { originalUrl?: string }).originalUrl ?? url
  if (ignoredQuery) {
    const counted = withoutIgnored(url, ignoredQuery)
    return bothUrls(original === url ? counted : withoutIgnored(original, ignoredQuery), counted)
  }
  const values = (parameters && Object(request.query)) as Record<string, unknown>
  if (!parameters || lacksSent(parameters, values, url)) return bothUrls(original, url)
  const chosen = chosenValues(parameters, values)
  return chosen === undefined ? undefined : keyPart(pathOf(original)) + keyPart(pathOf(url)) + chosen
}

function bothUrls(original: string, url: string): string {
  return keyPart(original === url ? undefined : original) + url
}

function pathOf(url: string): string {
  const end = url.indexOf('?')
  return end === -1 ? url : url.slice(0, end)
}
