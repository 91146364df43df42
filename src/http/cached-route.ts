import type { RouteOptions } from 'fastify'
import type { Cache } from '../cache/cache'
import type { Subject } from '../cache/events'
import { type Policy, type PolicyOptions, resolvePolicy } from '../cache/policy'
import { digest } from './digest'
import { isAutomaticHead } from './internals'
import { type Encoding, negotiator } from './protocol/encodings'
import type { CredentialFinder } from './request/sent-headers'
import { checkRouteOptions, type RouteSettings } from './route-options'
import type { Warnings } from './warnings'

const DEFAULT_STATUSES = [200, 203, 204, 300, 301, 308, 404, 410]

/** What all cached routes of one registration of the plugin share. */
export interface RouteServices {
  readonly cache: Cache
  readonly defaults: PolicyOptions
  readonly findCredential: CredentialFinder
  readonly warnings: Warnings
}

/** A route's `config.cache`, checked and worked out once, at start-up. */
export interface CachedRoute extends RouteServices {
  readonly url: string
  /** Starts every key. It covers all that decides what the rest of a key means. */
  readonly id: string
  readonly subject: Subject
  readonly settings: RouteSettings
  readonly policy: Policy
  /** `ttl: 'headers'`. */
  readonly followsHeaders: boolean
  /** A HEAD route with a handler of its own, which need not make a body. */
  readonly headOnly: boolean
  /** Undefined leaves it to the response's headers. */
  readonly statuses: ReadonlySet<number> | undefined
  /** The `vary` option, in lower case. */
  readonly vary: readonly string[]
  /** What the route's options add to every response's `Vary`. */
  readonly addedVary: string
  readonly negotiate: ((accepted: string) => Encoding | 'identity') | undefined
}

export function cachedRoute(options: RouteOptions, config: unknown, services: RouteServices): CachedRoute {
  const { url, method, constraints = {} } = options
  const settings = checkRouteOptions(config, `${method} ${url} config.cache`, services.defaults)
  const { ttl, tags, encodings = [] } = settings
  const followsHeaders = ttl === 'headers'
  const headOnly = ![method].flat().includes('GET') && !isAutomaticHead(options)
  const statuses = settings.statuses ?? (followsHeaders ? undefined : DEFAULT_STATUSES)
  const vary = settings.vary?.map((name) => name.toLowerCase()) ?? []
  const identity = [url, constraints, headOnly, followsHeaders, vary, settings.query, !!settings.key, !!settings.user]
  return {
    ...services,
    url,
    id: `/${digest(JSON.stringify(identity, (_, part) => (part instanceof RegExp ? String(part) : part)))}`,
    subject: { route: url },
    settings,
    policy: resolvePolicy(services.defaults, {
      ...settings,
      ttl: followsHeaders ? Infinity : ttl,
      tags: Array.isArray(tags) ? tags : undefined,
      background: false,
    }),
    followsHeaders,
    headOnly,
    statuses: statuses && new Set(statuses),
    vary,
    addedVary: [...new Set(encodings.length > 0 ? [...vary, 'accept-encoding'] : vary)].join(', '),
    negotiate: encodings.length > 0 ? negotiator(encodings) : undefined,
  }
}
