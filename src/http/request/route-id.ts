import type { RouteOptions } from 'fastify'
import { invalid } from '../../base/check'
import { digest } from '../digest'

type Declared = RouteOptions & { readonly prefix?: string; readonly routePath?: string }

/** Tells a route from every other, and from itself under `rules` that gave its entries another meaning. */
export function routeId(options: Declared, rules: readonly unknown[]): string {
  const { url, prefix, routePath, prefixTrailingSlash, constraints = {} } = options
  // Fastify declares a prefix's own route with and without a slash: as one GET route, but as two HEAD routes.
  const pattern = prefix && routePath === '/' ? url.replace(/\/$/, '') : url
  const identity = [pattern, prefixTrailingSlash, constraints, ...rules]
  return `/${digest(JSON.stringify(identity, (_, part) => spelledOut(part, url)))}`
}

/** A custom constraint's value may be anything, and JSON would write these all alike. */
function spelledOut(part: unknown, url: string): unknown {
  if (typeof part === 'function' || typeof part === 'symbol') {
    throw invalid(`${url} constraints`, 'values that tell a cached route from others in every process', part)
  }
  return part instanceof RegExp || typeof part === 'bigint' ? String(part) : part
}
