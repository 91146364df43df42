/** Where every request to a cached route begins. */
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { merged } from '../base/merged'
import { refreshOf } from './background/refresh'
import { keyOf, readOnlyReason } from './key/route-key'
import { Lookup } from './lookup'
import { addCacheStatus, bypassed, holdCacheStatus } from './protocol/cache-status'
import { varyOnWriteHead } from './replay/route-vary'
import { noteInfo } from './request-info'
import type { CachedRoute } from './route/cached-route'
import { isWrite } from './route/invalidates'
import { runUnlessAnswered } from './tap/client'
import { unwrapIfSets } from './tap/payload'
import { type Observer, tapOf } from './tap/tap'
import { runWrite } from './write'

type Handler = (this: FastifyInstance, request: FastifyRequest, reply: FastifyReply) => unknown

/** The look-up takes the handler's place, and is no hook, so that every hook that guards the handler guards a hit too. */
export function wrapHandler(routeOf: () => CachedRoute, handler: Handler): Handler {
  const cached: Handler = function (request, reply) {
    const route = routeOf()
    const run = (): unknown => handler.call(this, request, reply)
    const { method } = request
    if (method !== 'GET' && method !== 'HEAD') {
      const invalidates = route.settings.invalidates || (route.followsHeaders && route.cache.isEnabled)
      return invalidates && isWrite(method) ? runWrite(route, reply, run) : run()
    }
    const key = keyOf(route, request)
    const refresh = refreshOf(request)
    if (refresh && !refresh.hasArrived) return refresh.arrive(reply, key, run)
    if (typeof key !== 'string') return bypass(route, reply, key.bypass, run)

    const lookup = new Lookup(key, route, reply, run)
    const readOnly = readOnlyReason(route, request)
    return readOnly === undefined ? lookup.respond() : lookup.respondIfFresh(() => bypass(route, reply, readOnly, run))
  }
  // Tracing tools name a span after the handler.
  return Object.defineProperty(cached, 'name', { value: handler.name })
}

function bypass(route: CachedRoute, reply: FastifyReply, reason: string, run: () => unknown): unknown {
  route.cache.events.bypass.emit(merged(route.subject, { reason }))
  const tap = tapOf(reply)
  tap.observer = new BypassLabel(reply, bypassed(reason), route.addedVary)
  if (route.addedVary !== '') tap.watchWriteHead()
  return route.policy.replicaLag > 0 ? runKnowingLag(route, reply, run) : run()
}

/** A visitor who has just made a change has signed in, and so bypasses. The handler needs `recentlyInvalidated` for them too. */
async function runKnowingLag(route: CachedRoute, reply: FastifyReply, run: () => unknown): Promise<unknown> {
  const lookup = new Lookup(route.id(), route, reply, run)
  // The route's `tags` may not be written for such a request. What can't be told counts as recent.
  if (await route.cache.isRecentlyInvalidated(lookup).catch(() => true))
    noteInfo(reply.request.raw, 'recentlyInvalidated')
  return runUnlessAnswered(reply, run)
}

/** Gives a bypassed response the route's `Vary`, and its `Cache-Status` after any that its handler passes on. */
class BypassLabel implements Observer {
  private isLabelled = false

  constructor(
    private readonly reply: FastifyReply,
    private readonly status: string,
    private readonly vary: string,
  ) {
    // Now too, since `callNotFound` leaves the tap behind.
    holdCacheStatus(reply, status)
  }

  beforeHooks(sent: unknown): unknown {
    // If a hook fails, the error page comes this way too.
    if (this.isLabelled) return sent
    this.isLabelled = true
    const payload = unwrapIfSets(this.reply, sent, 'cache-status')
    addCacheStatus(this.reply, this.status)
    return payload
  }

  beforeWriteHead(values: unknown[]): void {
    varyOnWriteHead(this.reply, this.vary, values)
  }
}
