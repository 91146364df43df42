/**
 * A route's `vary` and `encodings` go in the `Vary` of all its responses. A CDN that gets one without them, be it a bypass
 * or a hook's refusal, hands that to everyone.
 */
import type { FastifyReply, onSendHookHandler } from 'fastify'
import { type FieldValue, withMembers } from '../protocol/fields'
import { contextOf } from '../tap/internals'
import { unwrapIfSets } from '../tap/payload'
import { appendHeader } from './header-changes'

/** How many `onSend` hooks a request runs, besides the one below. */
export function hookCount({ request }: FastifyReply, list: string): number {
  return (contextOf(request).onSend?.length ?? 0) - (list === '' ? 0 : 1)
}

/** The route's last `onSend` hook. It is a real one, since a hook may answer before the plugin sees the request. */
export function varyOnSend(list: string): onSendHookHandler {
  return function addVary({ method }, reply, payload, done) {
    if (method !== 'GET' && method !== 'HEAD') return done()
    const sent = unwrapIfSets(reply, payload, 'vary')
    appendHeader(reply, 'vary', list)
    done(null, sent)
  }
}

/** For a handler that writes to `reply.raw`, and so passes no hook. It may change `values`, the arguments of `writeHead`. */
export function varyOnWriteHead({ raw }: FastifyReply, list: string, values: unknown[]): void {
  const given = headersAmong(values)
  if (list === '' || raw.headersSent) return
  const name = Object.keys(given).find((each) => each.toLowerCase() === 'vary')
  if (name) given[name] = withMembers(given[name], list)
  else raw.setHeader('vary', withMembers(raw.getHeader('vary'), list))
}

/**
 * The headers among the arguments of `writeHead`, which become an object of our own. Once any header has been set, Node
 * keeps only the last cookie of a flat list, and throws on a list of pairs.
 */
function headersAmong(values: unknown[]): Record<string, FieldValue> {
  const at = values.findIndex((value) => typeof value === 'object' && value !== null)
  if (at === -1) return {}
  const given = values[at] as object
  const headers = Array.isArray(given) ? byName(Array.isArray(given[0]) ? given.flat() : given) : { ...given }
  values[at] = headers
  return headers
}

function byName(lines: readonly FieldValue[]): Record<string, FieldValue> {
  const named = new Map<string, FieldValue>()
  for (let index = 0; index < lines.length; index += 2) {
    const [name, value] = [String(lines[index]).toLowerCase(), lines[index + 1]]
    named.set(name, named.has(name) ? [named.get(name), value].flat().map(String) : value)
  }
  return Object.fromEntries(named)
}
