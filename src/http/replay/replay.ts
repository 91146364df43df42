import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { dropHeader, firstOnError } from '../fastify/internals'
import { isConditional, opaque } from '../protocol/conditional'
import { fieldText } from '../protocol/fields'
import type { Charge } from './body'
import { appendHeader, applyChanges } from './header-changes'
import { hasOnSendHooks, judgeConditions } from './not-modified'
import { cutAfterHooks, cutTo, partAskedFor } from './part'
import { forgetCacheControl } from './stated-lifetime'
import type { Replayable } from './stored-response'

type Payload = Buffer | string | Readable | undefined

/** Puts a response on a reply and returns its payload. Hits and misses both come through here, so they can't differ. */
export function replay(
  route: CachedRoute,
  reply: FastifyReply,
  response: Replayable,
  charge: Charge,
): Payload | Promise<Payload> {
  const { head, body } = response
  if (hasOnSendHooks(route, reply)) undoOnError(reply.request)
  reply.code(head.status)
  applyChanges(reply, head)
  if (head.etag !== undefined) reply.header('etag', head.etag)
  if (route.addedVary !== '') appendHeader(reply, 'vary', route.addedVary)

  const { range, 'accept-encoding': accepted } = reply.request.headers
  const encoding = route.negotiate && accepted && range === undefined ? route.negotiate(accepted) : 'identity'
  const compressed = encoding === 'identity' ? null : body.compressed(encoding, charge)
  if (compressed === null) return asItIs(route, reply, response, charge)
  const send = (bytes: Buffer | null): Payload =>
    bytes ? encoded(route, reply, encoding, bytes) : asItIs(route, reply, response, charge)
  return compressed instanceof Promise ? compressed.then(send) : send(compressed)
}

function encoded(route: CachedRoute, reply: FastifyReply, encoding: string, bytes: Buffer): Payload {
  // A strong tag promises the same bytes, and these are other bytes.
  const etag = fieldText(reply.getHeader('etag'))
  if (etag !== '' && etag === opaque(etag)) reply.header('etag', `W/${etag}`)
  if (isConditional(reply.request) && judgeConditions(route, reply)) return undefined
  reply.header('content-encoding', encoding)
  return bytes
}

function asItIs(route: CachedRoute, reply: FastifyReply, response: Replayable, charge: Charge): Payload {
  if (isConditional(reply.request) && judgeConditions(route, reply)) return undefined
  const { head, body } = response
  const part = partAskedFor(route, reply, response)
  if (!hasOnSendHooks(route, reply)) return asBytes(route, reply, response, part ? cutTo(reply, part) : body.bytes)
  // Bytes are cheaper to send, but a hook may count on the string that the handler's answer would have given it.
  const isText = head.text && !(route.headOnly && body.bytes.length === 0)
  const whole = isText ? body.text(charge) : asBytes(route, reply, response, body.bytes)
  if (part) cutAfterHooks(reply, whole, part)
  return whole
}

function asBytes(route: CachedRoute, reply: FastifyReply, { hasUsualType }: Replayable, bytes: Buffer): Payload {
  if (bytes.length === 0 && (route.headOnly || !hasUsualType)) return undefined
  if (hasUsualType) return bytes
  // Fastify gives a Buffer a Content-Type, and a stream none.
  reply.header('content-length', `${bytes.length}`)
  return Readable.from([bytes], { objectMode: false })
}

/** If an `onSend` hook fails, an error page takes the body's place. It must not pass for that body. */
const undoOnError = firstOnError((_request, reply, _error, done) => {
  for (const name of ['content-encoding', 'etag']) dropHeader(reply, name)
  forgetCacheControl(reply)
  done()
})
