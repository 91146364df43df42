/**
 * A route's `vary` and `encodings` go on all its responses. A CDN that gets one without them, be it a bypass or a hook's
 * refusal, hands that to everyone.
 */
import type { FastifyReply, onSendHookHandler } from 'fastify'
import { unwrapIfSets } from '../generation/payload'
import { withMembers } from '../protocol/fields'
import { appendHeader } from './header-changes'

/** The route's last `onSend` hook. It is a real one, as a hook may answer before the plugin sees the request. */
export function varyOnSend(list: string): onSendHookHandler {
  return function addVary({ method }, reply, payload, done) {
    if (method !== 'GET' && method !== 'HEAD') return done()
    const sent = unwrapIfSets(reply, payload, 'vary')
    appendHeader(reply, 'vary', list)
    done(null, sent)
  }
}

/** For a handler that writes to `reply.raw`, and so passes no hook. */
export function varyOnRaw({ raw }: FastifyReply, list: string): void {
  if (list !== '' && !raw.headersSent) raw.setHeader('vary', withMembers(raw.getHeader('vary'), list))
}
