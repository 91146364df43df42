import type { FastifyReply } from 'fastify'
import type { Cache } from '../../cache/cache'
import { sendThrown } from '../fastify/internals'

/** Does what Fastify does with a handler's promise, for a run of the handler that Fastify did not start. */
export async function sendOutcome(reply: FastifyReply, outcome: Promise<unknown>): Promise<void> {
  try {
    const payload = await outcome
    if (payload !== undefined || !(reply.sent || reply.raw.headersSent)) reply.send(payload)
  } catch (err) {
    try {
      if (reply.sent) throw err
      sendThrown(reply, err)
    } catch {
      reply.log.error({ err }, 'dogpile: the handler failed after its reply was sent')
    }
  }
}

/**
 * Call from a generation. Fastify sends what a handler returns in the async context of the request. A stream or a
 * `preSerialization` hook that reads the cache would be outside the generation, and wait for that one's own slot.
 */
export function sendInside(cache: Cache, reply: FastifyReply): void {
  const { send } = reply
  const generation = cache.gather()
  generation.join()
  function sendInGeneration(this: FastifyReply, payload?: unknown): FastifyReply {
    return generation.run(() => send.call(this, payload))
  }
  reply.send = sendInGeneration
}
