/** What the plugin needs to know of declared routes, beyond what an `onRoute` hook is told. */
import type { FastifyInstance, RouteOptions } from 'fastify'
import { slotOf } from './internals'

/** What an `onRoute` hook is given. */
export type SeenOptions = RouteOptions & {
  readonly prefix?: string
  readonly routePath?: string
  readonly isGeneratedHeadRoute?: boolean
}

/** Fastify declares a prefix's own route with and without a slash: as one GET route, but as two HEAD routes. */
export function patternOf({ url, prefix, routePath }: SeenOptions): string {
  return prefix && routePath === '/' ? url.replace(/\/$/, '') : url
}

/** By scope, its last GET route, if Fastify adds a HEAD route for that. `seen` is from before later hooks changed it. */
const lastGet = new WeakMap<FastifyInstance, { readonly route: SeenOptions; readonly seen: SeenOptions }>()

/**
 * The GET route that Fastify made this HEAD route for, or the route itself if that one was not shown here. Undefined for
 * any other route. To be called for each route in turn, from `onRoute`.
 *
 * Early releases of Fastify 5 have no flag for it, and tracing tools wrap the hook that would show it. But they declare
 * it right after its GET route, where they allow no HEAD route of the app's own.
 */
export function getRouteOf(scope: FastifyInstance, route: SeenOptions): RouteOptions | undefined {
  const get = lastGet.get(scope)
  if (route.method === 'HEAD' && get && route.isGeneratedHeadRoute !== false) {
    if (get.seen.constraints === route.constraints && patternOf(get.seen) === patternOf(route)) return get.route
  }
  if (route.isGeneratedHeadRoute) return route
  const addsHead = route.exposeHeadRoute ?? Reflect.get(scope.initialConfig, 'exposeHeadRoutes')
  if (addsHead && [route.method].flat().includes('GET')) lastGet.set(scope, { route, seen: { ...route } })
  else lastGet.delete(scope)
  return undefined
}

/** From an `onRoute` hook: calls `change` when all those have run, and before Fastify reads the route's own hooks. */
export function afterOnRoute(scope: FastifyInstance, change: () => void): void {
  scope.after(async () => change())
}

interface Config {
  readonly url: string
}

/** The config of every GET route so far. Only a warning depends on this, so on a Fastify that hides them it finds none. */
export function declaredConfigs(app: FastifyInstance): Config[] {
  const configs: Config[] = []
  const collect = (route: { store?: { config?: Config } }): object => {
    if (route.store?.config) configs.push(route.store.config)
    return {}
  }
  // The router shows its routes only to the function that labels them.
  const options = { method: 'GET', includeMeta: true } as const
  app.printRoutes(Object.defineProperty(options, 'buildPrettyMeta', { get: () => collect, set: () => {} }))
  return configs
}

/** The config of the not-found handler that answers for `scope`. Only a warning depends on this too. */
export function notFoundConfig(scope: FastifyInstance): object | undefined {
  for (let owner: object | null = scope; owner; owner = Object.getPrototypeOf(owner)) {
    const key = slotOf(owner, 'fastify.404ContextKey')
    if (key) return Reflect.get(owner, key)?.config
  }
  return undefined
}
