import type { FastifyRequest } from 'fastify'
import { foldedPath, pathGroup, unescaped } from '../../base/path-group'
import type { CachedRoute } from '../route/cached-route'
import { hostOf } from './sent-headers'

/** What an unsafe request to a URL invalidates: responses for that query, and those that answer many queries. */
export function urlGroups(host: string, url: string): [exact: string, anyQuery: string] {
  const place = `${host.toLowerCase()} ${foldedPath(url)}`
  return [`url ${place} ${unescaped(/\?[^#]*/.exec(url)?.[0] ?? '')}`, `urls ${place}`]
}

export function groupsOf(route: CachedRoute, request: FastifyRequest): string[] {
  const { originalUrl, url } = request
  const groups = [pathGroup(originForm(originalUrl))]
  const rewritten = url !== originalUrl && pathGroup(originForm(url))
  if (rewritten && rewritten !== groups[0]) groups.push(rewritten)
  if (route.followsHeaders) {
    const [exact, anyQuery] = urlGroups(hostOf(request), originForm(originalUrl))
    // `/a?utm=x` may make the entry of `/a`, and then a POST to `/a` has to reach it.
    groups.push(route.settings.key || route.settings.query || route.ignoredQuery ? anyQuery : exact)
  }
  return groups
}

/** A request may name its target in full, as `http://host/path`. */
export function originForm(url: string): string {
  return url.startsWith('/') ? url : `/${url.replace(/^https?:\/\/[^/?]*/i, '')}`
}
