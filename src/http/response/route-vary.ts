/**
 * A route's `vary` and `encodings` go on all its responses. A CDN that gets one without them, be it a bypass or a hook's
 * refusal, hands that to everyone.
 */
import type { FastifyReply, onSendHookHandler } from 'fastify'
import { unwrapIfSets } from '../generation/payload'
import { type FieldValue, withMembers } from '../protocol/fields'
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
    varyOnWriteHead(reply, list, values)
    return writeHead.apply(this, values)
  }
  raw.writeHead = writeHeadWithVary
}

/** Call with the arguments of `writeHead`, before it gets them. It replaces the headers among them. */
export function varyOnWriteHead({ raw }: FastifyReply, list: string, values: unknown[]): void {
  if (list === '' || raw.headersSent) return
  const given = values.findIndex((value) => typeof value === 'object' && value !== null)
  const headers = given === -1 ? {} : byName(values[given] as object)
  const name = Object.keys(headers).find((each) => each.toLowerCase() === 'vary')
  if (name) headers[name] = withMembers(headers[name], list)
  else raw.setHeader('vary', withMembers(raw.getHeader('vary'), list))
  if (given !== -1) values[given] = headers
}

/** Once any header has been set, Node would keep only the last cookie of a list. That may be flat, or of pairs. */
function byName(headers: object): Record<string, FieldValue> {
  if (!Array.isArray(headers)) return { ...headers }
  const lines: FieldValue[] = Array.isArray(headers[0]) ? headers.flat() : headers
  const named: Record<string, string[]> = Object.create(null)
  for (let index = 0; index < lines.length; index += 2) {
    const name = String(lines[index]).toLowerCase()
    named[name] = [...(named[name] ?? []), ...[lines[index + 1]].flat().map(String)]
  }
  return named
}
