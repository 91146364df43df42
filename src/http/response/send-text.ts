import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { firstOnSend } from '../fastify/internals'
import type { Replayable } from './stored-response'

/** By what `reply.send` is given in their place. */
const texts = new WeakMap<object, string>()
const showText = firstOnSend((_request, _reply, payload, done) => done(null, texts.get(payload as object) ?? payload))

/**
 * What to give `reply.send` for a replayed payload. It would serialize text again, or change its Content-Type. So it
 * gets something that it leaves alone, and the `onSend` hooks get the text.
 */
export function forSend(reply: FastifyReply, response: Replayable, payload: unknown): unknown {
  if (payload instanceof Promise) return payload.then((settled) => forSend(reply, response, settled))
  if (typeof payload !== 'string') return payload
  const substitute = response.hasUsualType ? response.body.bytes : Readable.from([])
  texts.set(substitute, payload)
  showText(reply.request)
  return substitute
}
