import type { AsyncResource } from 'node:async_hooks'
import type { RouteOptions } from 'fastify'
import { invalid } from '../../base/check'
import type { Cache } from '../../cache/cache'
import type { Subject } from '../../cache/events'
import { type Policy, type PolicyOptions, resolvePolicy } from '../../cache/policy'
import type { SmartCache } from '../../smart-cache'
import type { CredentialRules } from '../key/credentials'
import type { NameSet } from '../key/names'
import { type Parameter, parameter } from '../key/query'
import { digest } from '../protocol/digest'
import { type Encoding, negotiator } from '../protocol/encodings'
import { patternOf, type SeenOptions } from '../tap/routes'
import type { Notes } from './notes'
import { checkRouteOptions, type RouteSettings } from './options'
import type { Warnings } from './warnings'

const DEFAULT_STATUSES = [200, 203, 204, 300, 301, 308, 404, 410]

/** What all cached routes of one registration of the plugin share. */
export interface RouteServices extends CredentialRules {
  readonly cache: Cache
  readonly smartCache: SmartCache
  readonly defaults: PolicyOptions
  /** Undefined on a route whose `query` or `key` says what counts. */
  readonly ignoredQuery: NameSet | undefined
  readonly warnings: Warnings
  readonly notes: Notes
  /** Aborts when `app.close()` begins, before any plugin closes its connections. */
  readonly closing: AbortSignal
  /** The async context in which the app started. */
  readonly startUp: AsyncResource
}

/** A route's `config.cache`, checked and worked out once, at start-up. */
export interface CachedRoute extends RouteServices {
  readonly url: string
  /** Starts every key. It is made on first use, when later `onRoute` hooks have set the URL and the constraints. */
  readonly id: () => string
  readonly subject: Subject
  readonly settings: RouteSettings
  readonly policy: Policy
  /** `ttl: 'headers'`. */
  readonly followsHeaders: boolean
  /** A HEAD route with a handler of its own, which need not make a body. */
  readonly headOnly: boolean
  /** Undefined leaves it to the response's headers. */
  readonly statuses: ReadonlySet<number> | undefined
  /** The `query` option. */
  readonly parameters: readonly Parameter[] | undefined
  /** The names in the `vary` option. */
  readonly vary: readonly string[]
  /** What the route's options add to every response's `Vary`. */
  readonly addedVary: string
  readonly negotiate: ((accepted: string) => Encoding | 'identity') | undefined
}

/** A route as the plugin's `onRoute` hook found it. Later hooks change `options`, and Fastify the `url` of a prefix's own. */
interface Declared extends Pick<CachedRoute, 'url' | 'headOnly'> {
  readonly options: RouteOptions
  /** For the HEAD route that Fastify adds, those of its GET route. */
  readonly methods: readonly string[]
}

export function cachedRoute(declared: Declared, config: unknown, services: RouteServices): CachedRoute {
  const { options, url, headOnly } = declared
  const settings = checkRouteOptions(
    config,
    `${options.method} ${url} config.cache`,
    services.defaults,
    declared.methods,
  )
  const { ttl, tags, query, key, user, shared, encodings = [] } = settings
  const followsHeaders = ttl === 'headers'
  const statuses = settings.statuses ?? (followsHeaders ? undefined : DEFAULT_STATUSES)
  const vary = settings.vary?.map(({ name }) => name) ?? []
  // A release that tightens these must not serve what was stored for a caller with credentials.
  const audience = user ? 'user' : shared ? 'shared' : services.credentials
  const ignoredQuery = query || key ? undefined : services.ignoredQuery
  const rules: unknown[] = [headOnly, followsHeaders, vary, query, !!key, audience]
  const selected = settings.vary?.filter(({ select }) => select).map(({ name }) => name) ?? []
  const laterRules = {
    ignoreCookies: user || shared ? undefined : services.ignoredCookies?.id,
    ignoreQuery: ignoredQuery?.id,
    cacheControl: settings.cacheControl && true,
    omitHeaders: settings.omitHeaders,
    maxTtl: settings.maxTtl,
    controlHeaders: settings.controlHeaders,
    version: settings.version ?? services.defaults.version,
    selected: selected.length > 0 ? selected : undefined,
    tagHeader: settings.tagHeader && true,
  }
  // A route that uses none of them keeps the id, and so the entries, that it had before they existed.
  if (Object.values(laterRules).some((rule) => rule !== undefined)) rules.push(laterRules)
  // So that constraints which can't be told apart are refused at start-up.
  routeId(options, [])
  const name = settings.name ?? services.defaults.name ?? url
  let id: string | undefined
  return {
    ...services,
    ignoredQuery,
    url,
    id: () => (id ??= routeId(options, rules)),
    subject: { name: services.cache.figures.admit(name), route: url },
    settings,
    policy: resolvePolicy(services.defaults, {
      ...settings,
      name,
      ttl: followsHeaders ? Infinity : ttl,
      tags: Array.isArray(tags) ? tags : undefined,
      // Not every handler can run without its client, so `defaults` don't decide this.
      background: settings.background ?? false,
    }),
    followsHeaders,
    headOnly,
    statuses: statuses && new Set(statuses),
    parameters: query?.map(parameter),
    vary,
    addedVary: [...new Set(encodings.length > 0 ? [...vary, 'accept-encoding'] : vary)].join(', '),
    negotiate: encodings.length > 0 ? negotiator(encodings) : undefined,
  }
}

/** Tells a route from every other, and from itself under `rules` that gave its entries another meaning. */
function routeId(options: SeenOptions, rules: readonly unknown[]): string {
  const { url, prefixTrailingSlash, constraints = {} } = options
  const identity = [patternOf(options), prefixTrailingSlash, constraints, ...rules]
  return `/${digest(JSON.stringify(identity, (_, part) => spelledOut(part, url)))}`
}

/** A custom constraint's value may be anything, and JSON would write these all alike. */
function spelledOut(part: unknown, url: string): unknown {
  if (typeof part === 'function' || typeof part === 'symbol') {
    throw invalid(`${url} constraints`, 'values that tell a cached route from others in every process', part)
  }
  return part instanceof RegExp || typeof part === 'bigint' ? String(part) : part
}
