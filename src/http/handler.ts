import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { CachedRoute } from './cached-route'
import { invalidateOnSuccess } from './invalidate-on-success'
import { Lookup } from './lookup'
import { bypassReason, readOnlyReason } from './request/bypass'
import { routeKey } from './request/route-key'
import { labelBypass } from './response/bypass-status'
import { varyOnRaw } from './response/route-vary'

type Handler = (this: FastifyInstance, request: FastifyRequest, reply: FastifyReply) => unknown

const SAFE_METHODS = new Set(['OPTIONS', 'TRACE', 'QUERY', 'SEARCH', 'PROPFIND', 'REPORT'])

/** The look-up takes the handler's place, and is no hook, so that every hook that guards the handler guards a hit too. */
export function wrapHandler(routeOf: () => CachedRoute, handler: Handler): Handler {
  const cached: Handler = function (request, reply) {
    const route = routeOf()
    const run = (answering = reply): unknown => handler.call(this, request, answering)
    const { method } = request
    if (method !== 'GET' && method !== 'HEAD') {
      return route.followsHeaders && !SAFE_METHODS.has(method) ? invalidateOnSuccess(route, reply, run) : run()
    }
    const reason = route.cache.isEnabled ? bypassReason(route, request) : 'disabled'
    if (reason !== undefined) return bypass(route, reply, reason, run)
    const key = routeKey(route, request)
    if (typeof key !== 'string') return bypass(route, reply, key.bypass, run)

    const lookup = new Lookup(key, route, reply, run)
    const readOnly = readOnlyReason(route, request)
    if (readOnly === undefined) return lookup.respond()
    return lookup.respondIfFresh(() => {
      const returned = bypass(route, reply, readOnly, run)
      // A handler that returns nothing sends later, and Fastify must not take our promise's end for its answer.
      return returned === undefined ? reply : returned
    })
  }
  // Tracing tools name a span after the handler.
  return Object.defineProperty(cached, 'name', { value: handler.name })
}

function bypass(route: CachedRoute, reply: FastifyReply, reason: string, run: () => unknown): unknown {
  route.cache.events.bypass.emit({ route: route.url, reason })
  labelBypass(reply, reason)
  varyOnRaw(reply, route.addedVary)
  return run()
}
