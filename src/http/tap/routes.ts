import type { FastifyInstance, RouteOptions } from 'fastify'
import { patternOf, type SeenOptions } from './route-pattern'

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
