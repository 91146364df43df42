import { isUtf8 } from 'node:buffer'
import type { FastifyRequest } from 'fastify'
import { invalid } from '../../base/check'
import type { CachedRoute } from '../cached-route'
import { hostOf } from './sent-headers'

/** The group of every response for a path. */
export function pathGroup(path: unknown): string {
  if (typeof path !== 'string' || !path.startsWith('/')) throw invalid('path', "a path that starts with '/'", path)
  return `path ${foldedPath(path)}`
}

/** What an unsafe request to a URL invalidates: responses for that query, and those that answer many queries. */
export function urlGroups(host: string, url: string): [exact: string, anyQuery: string] {
  const place = `${host.toLowerCase()} ${foldedPath(url)}`
  return [`url ${place} ${unescaped(/\?[^#]*/.exec(url)?.[0] ?? '')}`, `urls ${place}`]
}

export function groupsOf(route: CachedRoute, request: FastifyRequest): string[] {
  const { originalUrl, url } = request
  const groups = new Set([originalUrl, url].map((each) => pathGroup(originForm(each))))
  if (route.followsHeaders) {
    const [exact, anyQuery] = urlGroups(hostOf(request), originForm(originalUrl))
    groups.add(route.settings.key || route.settings.query ? anyQuery : exact)
  }
  return [...groups]
}

/** A request may name its target in full, as `http://host/path`. */
export function originForm(url: string): string {
  return url.startsWith('/') ? url : `/${url.replace(/^https?:\/\/[^/?]*/i, '')}`
}

/**
 * One spelling for all that a router may take for the same path, whatever its options: escapes, letter case, extra
 * slashes, `;parameters`. Invalidating a neighbour costs one generation; missing a spelling serves old data.
 */
function foldedPath(url: string): string {
  const [path = ''] = unescaped(url.replace(/[?#].*/s, '')).split(';', 1)
  return path.toLowerCase().split('/').filter(Boolean).join('/')
}

function unescaped(text: string): string {
  // Node hands over the bytes of a request line as Latin-1; a caller of `purge` writes real characters.
  const raw = Buffer.from(text, 'latin1')
  const bytes = isUtf8(raw) && raw.toString('latin1') === text ? text : Buffer.from(text).toString('latin1')
  const decoded = bytes.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
  return Buffer.from(decoded, 'latin1').toString()
}
