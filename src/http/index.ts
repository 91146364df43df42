import { AsyncResource } from 'node:async_hooks'
import { setMaxListeners } from 'node:events'
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { WarnOnce } from '../base/warn'
import type { Cache } from '../cache/cache'
import type { PolicyOptions } from '../cache/policy'
import type { SmartCache } from '../smart-cache'
import type { Values } from '../values/values'
import { credentialNames } from './key/credentials'
import { nameSet } from './key/names'
import { replyCached } from './reply-cached/reply-cached'
import { cacheTags, cacheTtl } from './reply-choices'
import { infoOf, type RequestInfo } from './request-info'
import type { RouteServices } from './route/cached-route'
import { Notes } from './route/notes'
import type { Site } from './route/site-options'
import { Warnings } from './route/warnings'
import { awaitsCaching, type Rebind, takeRoute, wasMissed } from './take-route'
import { checkFastify } from './tap/check'
import { declaredConfigs, notFoundConfig } from './tap/routes'

export type { RequestInfo } from './request-info'
export type { RouteCacheOptions } from './route/options'

interface HttpOptions {
  readonly cache: Cache
  readonly values: Values
  readonly smartCache: SmartCache
  readonly defaults: PolicyOptions
  readonly site: Site
  readonly warnings: WarnOnce
}

/** A decorator, so that a scope finds its innermost registration as it finds that one's `smartCache`. */
const SERVICES = Symbol('fastify-dogpile.services')

/** An app may have a `request.dogpile` of its own from before this one was added, so assigning to it works. */
const REQUEST_INFO = {
  getter(this: FastifyRequest): RequestInfo {
    return infoOf(this.raw)
  },
  setter(this: FastifyRequest, value: unknown): void {
    Object.defineProperty(this, 'dogpile', { value, writable: true, enumerable: true, configurable: true })
  },
}

function servicesOf(scope: FastifyInstance): RouteServices {
  return Reflect.get(scope, SERVICES)
}

/** Adds no hook to a route without `config.cache`, which is left exactly as it was. */
export function installHttp(app: FastifyInstance, options: HttpOptions): void {
  const closing = new AbortController()
  // Each background request listens.
  setMaxListeners(0, closing.signal)
  const services = servicesFor(options, closing.signal, app.hasDecorator(SERVICES) ? servicesOf(app) : undefined)
  const { cache, warnings } = services
  const scopes = [app]
  const routes: [scope: FastifyInstance, rebind: Rebind][] = []

  app.decorate(SERVICES, services)
  app.decorateReply('cached', replyCached(cache, options.values, warnings) as never)
  app.decorateReply('cacheTags', cacheTags as never)
  if (!app.hasRequestDecorator('dogpile')) app.decorateRequest('dogpile', REQUEST_INFO)
  app.addHook('preClose', async () => closing.abort())
  app.addHook('onRegister', (scope) => void scopes.push(scope))
  app.addHook('onRoute', function (route) {
    if (awaitsCaching(route.config)) routes.push([this, takeRoute(this, route, servicesOf(this))])
  })
  app.addHook('onReady', async () => {
    // This one is added last, since it came after the first release and an app may have its own.
    if (!app.hasReplyDecorator('cacheTtl')) app.decorateReply('cacheTtl', cacheTtl as never)
    // A scope registers the plugin without `await`, and declares a route. Only now is it known whose route that is.
    const cached = routes.splice(0).filter(([scope, rebind]) => rebind(servicesOf(scope)))
    if (cached.length > 0) await checkFastify(app)
    for (const config of declaredConfigs(app)) if (wasMissed(app, config)) warnings.give('MISSED_ROUTE', config.url)
    const seen = new Set<object | undefined>()
    for (const scope of scopes.splice(0)) {
      const config = notFoundConfig(scope)
      if (!seen.has(config) && awaitsCaching(config))
        warnings.give('NOT_FOUND_HANDLER', undefined, { prefix: scope.prefix })
      seen.add(config)
    }
  })
}

/** What is a credential around a scope is one inside it too. And a route that has a ttl only from `outer` keeps it. */
function servicesFor(options: HttpOptions, closing: AbortSignal, outer: RouteServices | undefined): RouteServices {
  const { cache, smartCache, defaults, site } = options
  return {
    cache,
    smartCache,
    defaults: { ...defaults, ttl: defaults.ttl ?? outer?.defaults.ttl },
    credentials: credentialNames([...(site.credentialHeaders ?? []), ...(outer?.credentials ?? [])]),
    ignoredCookies: nameSet(site.ignoreCookies),
    ignoredQuery: nameSet(site.ignoreQuery),
    warnings: outer?.warnings ?? new Warnings(options.warnings),
    notes: new Notes(),
    closing,
    startUp: new AsyncResource('fastify-dogpile'),
  }
}
