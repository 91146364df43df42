import type { FastifyInstance, RouteOptions } from 'fastify'
import { wrapHandler } from './handler'
import { varyOnSend } from './replay/route-vary'
import { type CachedRoute, cachedRoute, type RouteServices } from './route/cached-route'
import { copyOfOptions } from './route/options'
import { checkQuery } from './route/query-schema'
import { afterOnRoute, getRouteOf } from './tap/routes'

/** Marks the config of a route that the plugin has seen. */
const SEEN = Symbol('fastify-dogpile.seen')

/** For a route whose `cache` a later hook has taken away. */
const TURNED_OFF = { ttl: 0, skip: (): boolean => true }

/** A hook between two registrations may replace the config, mark and all. Wrapped twice, a route would wait for itself. */
const taken = new WeakSet<RouteOptions>()

/** By app, the URLs of the GET routes that were taken. A later hook may rebuild their config, and so lose the mark. */
const takenUrls = new WeakMap<object, Set<string>>()

/** Puts a route under its innermost registration of the plugin, and tells whether it is cached there. */
export type Rebind = (services: RouteServices) => boolean

export function awaitsCaching(config: object = {}): boolean {
  const cache = cacheIn(config)
  return cache !== undefined && cache !== false && !(SEEN in config)
}

/** Whether a declared GET route has `config.cache`, and no registration of the plugin saw that. */
export function wasMissed(app: FastifyInstance, config: { readonly url: string }): boolean {
  return awaitsCaching(config) && !takenUrls.get(app.server)?.has(config.url)
}

/** Changes the options of a route that is being declared, so that it is cached as all `onRoute` hooks leave them. */
export function takeRoute(scope: FastifyInstance, options: RouteOptions, services: RouteServices): Rebind {
  const config = cacheIn(options.config)
  // A copy: the automatic HEAD route, and perhaps other routes, are declared with the same object.
  options.config = Object.assign({ [SEEN]: true }, options.config, { cache: copyOfOptions(config) })
  if (taken.has(options)) return () => false
  taken.add(options)

  const methods = [options.method].flat()
  if (methods.includes('GET')) takenUrls.set(scope.server, (takenUrls.get(scope.server) ?? new Set()).add(options.url))
  const get = getRouteOf(scope, options)
  const declared = {
    options,
    methods: [(get ?? options).method].flat(),
    url: options.url,
    headOnly: !get && !methods.includes('GET'),
  }
  // A hook gives `skip` to GET routes alone. A HEAD without it would store the page that was to be skipped.
  const final = (): unknown => (cacheIn(options.config) && cacheIn((get ?? options).config)) || TURNED_OFF
  let route = cachedRoute(declared, config, services)
  options.handler = wrapHandler(() => route, options.handler)
  afterOnRoute(scope, () => addVaryHook(options, cachedRoute(declared, final(), services)))
  return (innermost) => {
    route = cachedRoute(declared, final(), innermost)
    const isOfUse =
      route.followsHeaders ||
      route.settings.invalidates !== undefined ||
      methods.includes('GET') ||
      methods.includes('HEAD')
    if (!isOfUse && final() !== TURNED_OFF) route.warnings.give('METHOD', route.url)
    checkQuery(scope, options, route, innermost.ignoredQuery)
    return isOfUse && final() !== TURNED_OFF && route.cache.isEnabled
  }
}

function cacheIn(config: object | undefined): unknown {
  return Reflect.get(Object(config), 'cache')
}

function addVaryHook(options: RouteOptions, route: CachedRoute): void {
  if (route.addedVary !== '') options.onSend = [...[options.onSend ?? []].flat(), varyOnSend(route.addedVary)]
}
