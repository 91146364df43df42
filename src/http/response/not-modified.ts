import type { FastifyReply } from 'fastify'
import { discard } from '../generation/payload'
import { contextOf, lastOnSend } from '../internals'
import { answerNotModified } from '../protocol/conditional'

/** The payload to send after the `onSend` hooks: none, if the request's conditions call for a 304. */
export function asAskedFor(reply: FastifyReply, payload: unknown): unknown {
  if (reply.statusCode !== 304 && !answerNotModified(reply)) return payload
  discard(payload)
  reply.removeHeader('content-length')
  return null
}

export const judgeAfterHooks = lastOnSend((_request, reply, payload, done) => done(null, asAskedFor(reply, payload)))

/** Whether the reply is now a 304. With `onSend` hooks that waits for their end: as on a miss, they see the whole response. */
export function judgeConditions(reply: FastifyReply): boolean {
  if (contextOf(reply.request).onSend === null) return answerNotModified(reply)
  judgeAfterHooks(reply.request)
  return false
}
