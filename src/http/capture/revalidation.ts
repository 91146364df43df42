import type { FastifyReply } from 'fastify'
import { opaque } from '../protocol/conditional'
import { type Fields, fieldText } from '../protocol/fields'
import { applyChanges, changesBetween, restoreHeaders, snapshot } from '../replay/header-changes'
import type { Replayable } from '../replay/stored-response'
import { dropHeader } from '../tap/internals'

/** These describe the stored bytes, which a 304 does not replace (RFC 9111 §3.2). */
const OF_THE_STORED_BYTES = ['content-encoding', 'content-length', 'content-md5', 'content-range', 'etag']

/** The conditions that ask a handler whether `old` is still good. Empty if it has no validator of the handler's. */
export function validatorsOf(old: Replayable | undefined): Fields {
  const { etag, 'last-modified': modified } = old?.headers ?? {}
  return { ...(etag && { 'if-none-match': etag }), ...(modified && { 'if-modified-since': modified }) }
}

/**
 * Whether the handler's 304 names another response than `old`, which it then must not renew (RFC 9111 §4.3.4). Weakness
 * is left aside: a proxy that compresses weakens the tag of a 200, and not that of a 304.
 */
export function namesAnother(reply: FastifyReply, before: Fields, old: Replayable): boolean {
  const etag = fieldText(reply.getHeader('etag'))
  return etag !== '' && etag !== before.etag && opaque(etag) !== opaque(fieldText(old.headers.etag))
}

/** Turns the handler's 304 into the old response with its headers brought up to date, and returns the payload. */
export function renew(reply: FastifyReply, before: Fields, old: Replayable, payload: unknown): Buffer | string {
  for (const name of OF_THE_STORED_BYTES) dropHeader(reply, name)
  // For `send('')`, Fastify has made one up.
  if (typeof payload === 'string' || payload instanceof Buffer) dropHeader(reply, 'content-type')
  const news = changesBetween(before, snapshot(reply))
  restoreHeaders(reply, before)
  applyChanges(reply, { ...old.head, set: old.head.set.filter(([name]) => name !== 'date' && name !== 'age') })
  applyChanges(reply, news)
  reply.code(old.head.status)
  return old.head.text ? old.body.bytes.toString() : old.body.bytes
}
