import type { FastifyRequest } from 'fastify'
import { canonicalKey } from '../../base/key'
import type { CachedRoute } from '../cached-route'
import { withoutIgnored } from './ignored-query'
import { chosenValues, lacksSent } from './parameters'
import { hostOf, sentHeader } from './sent-headers'

/** Each part carries its length, so that nothing a client sends can pass for the next part. */
export function keyPart(text: string | undefined): string {
  return text === undefined ? '-' : `${text.length}:${text}`
}

/** The key of a request's response, or why it has none. */
export function routeKey(route: CachedRoute, request: FastifyRequest): string | { readonly bypass: string } {
  const { key, user } = route.settings
  let built = route.id() + keyPart(request.protocol) + keyPart(hostOf(request))
  if (user) {
    const id = user(request)
    if (typeof id === 'string' ? id === '' : !Number.isFinite(id)) return { bypass: 'user' }
    built += keyPart(String(id))
  }
  for (const name of route.vary) built += keyPart(sentHeader(request, name))
  if (key) return built + canonicalKey(key(request))

  // `rewriteUrl` may send one URL to different places, and the handler can see both.
  const { url } = request
  const original = (request.raw as { originalUrl?: string }).originalUrl ?? url
  const { parameters, ignoredQuery } = route
  if (ignoredQuery) {
    const counted = withoutIgnored(url, ignoredQuery)
    return built + bothUrls(original === url ? counted : withoutIgnored(original, ignoredQuery), counted)
  }
  const values = (parameters && Object(request.query)) as Record<string, unknown>
  if (!parameters || lacksSent(parameters, values, url)) return built + bothUrls(original, url)
  const chosen = chosenValues(parameters, values)
  return chosen === undefined ? { bypass: 'query' } : built + keyPart(pathOf(original)) + keyPart(pathOf(url)) + chosen
}

/** Whether requests for other URLs may have the same key as this one. */
export function sharesKey({ settings, parameters, ignoredQuery }: CachedRoute, request: FastifyRequest): boolean {
  if (settings.key || ignoredQuery) return true
  return parameters !== undefined && !lacksSent(parameters, Object(request.query), request.url)
}

function bothUrls(original: string, url: string): string {
  return keyPart(original === url ? undefined : original) + url
}

function pathOf(url: string): string {
  const end = url.indexOf('?')
  return end === -1 ? url : url.slice(0, end)
}
