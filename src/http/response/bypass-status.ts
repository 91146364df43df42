import type { FastifyReply } from 'fastify'
import { firstOnSend } from '../fastify/internals'
import { unwrapIfSets } from '../generation/payload'
import { addCacheStatus, bypassed, holdCacheStatus } from '../protocol/cache-status'

const awaited = new WeakMap<FastifyReply, string>()

/** Gives a bypassed request its `Cache-Status`, after any that its handler passes on from an upstream. */
export function labelBypass(reply: FastifyReply, reason: string): void {
  const parameters = bypassed(reason)
  // Now too, as `callNotFound` leaves the route's hooks behind.
  holdCacheStatus(reply, parameters)
  awaited.set(reply, parameters)
  labelBeforeHooks(reply.request)
}

const labelBeforeHooks = firstOnSend((_request, reply, payload, done) => {
  const parameters = awaited.get(reply)
  // If a hook fails, the error page comes this way too.
  if (parameters === undefined) return done()
  awaited.delete(reply)
  const sent = unwrapIfSets(reply, payload, 'cache-status')
  addCacheStatus(reply, parameters)
  done(null, sent)
})
