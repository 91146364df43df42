import type { FastifyReply } from 'fastify'
import { onceClosed } from '../tap/client'
import type { Tap } from '../tap/tap'

interface Exits {
  exit(way: string, status?: number): Promise<unknown>
  abandon(): void
}

/**
 * Watches the ways out of a handler that pass no `onSend` hook of its route, since each must let go of the lock. `ended`
 * resolves when the generation is over. A handler whose client has left has `graceTime` to send from a callback.
 */
export function watchExits(tap: Tap, exits: Exits, ended: Promise<unknown>, graceTime: number): void {
  const { reply } = tap
  const { hijack, trailer, callNotFound } = reply
  tap.watchWriteHead()

  function hijacked(this: FastifyReply): FastifyReply {
    const result = hijack.call(this)
    void exits.exit('hijack')
    return result
  }
  function withTrailer(this: FastifyReply, ...values: Parameters<FastifyReply['trailer']>): FastifyReply {
    const result = trailer.apply(this, values)
    void exits.exit('trailer')
    return result
  }
  function notFound(): FastifyReply {
    // Held, so that the client can't be back before the old page is gone.
    tap.hold(exits.exit('not-found', 404), () => callNotFound.call(reply))
    return reply
  }
  reply.hijack = hijacked
  reply.trailer = withTrailer
  reply.callNotFound = notFound

  onceClosed(reply, () => {
    if (reply.raw.writableEnded) return void exits.exit('raw')
    // A handler with a promise is waited for. One without may have seen the client leave and dropped the work.
    const timer = setInterval(() => tap.isIdle && exits.abandon(), graceTime).unref()
    void ended.finally(() => clearInterval(timer))
  })
}
