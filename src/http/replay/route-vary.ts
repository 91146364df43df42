/**
 * A route's `vary` and `encodings` go on all its responses. A CDN that gets one without them, be it a bypass or a hook's
 * refusal, hands that to everyone.
 */
import type { FastifyReply, onSendHookHandler } from 'fastify'
import { unwrapIfSets } from '../generation/payload'
import { type FieldValue, withMembers } from '../protocol/fields'
import { headersAmong } from './head-arguments'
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

/** For a bypassed handler that writes to `reply.raw`, and so passes no hook. */
export function varyOnRaw(reply: FastifyReply, list: string): void {
  if (list === '') return
  const { raw } = reply
  const writeHead = raw.writeHead as (...values: unknown[]) => typeof raw
  function writeHeadWithVary(this: unknown, ...values: unknown[]): typeof raw {
    varyOnWriteHead(reply, list, headersAmong(values))
    return writeHead.apply(this, values)
  }
  raw.writeHead = writeHeadWithVary
}

/** Call before `writeHead` gets the headers that it is `given`. It may change those. */
export function varyOnWriteHead({ raw }: FastifyReply, list: string, given: Record<string, FieldValue>): void {
  if (list === '' || raw.headersSent) return
  const name = Object.keys(given).find((each) => each.toLowerCase() === 'vary')
  if (name) given[name] = withMembers(given[name], list)
  else raw.setHeader('vary', withMembers(raw.getHeader('vary'), list))
}
