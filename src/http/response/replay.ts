import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { firstOnSend } from '../fastify/internals'
import { isConditional, opaque } from '../protocol/conditional'
import { fieldText, tokens } from '../protocol/fields'
import { singleRange } from '../protocol/range'
import type { Charge } from './body'
import { appendHeader, applyChanges } from './header-changes'
import { hasOnSendHooks, judgeConditions } from './not-modified'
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
  const { head, body, headers } = response
  const bytes = partAskedFor(route, reply, response) ?? body.bytes
  if (route.headOnly && bytes.length === 0) return undefined
  if (headers['content-type'] === undefined) {
    // Fastify gives a Buffer a Content-Type, and a stream none.
    if (bytes.length === 0) return undefined
    reply.header('content-length', `${bytes.length}`)
    return Readable.from([bytes], { objectMode: false })
  }
  // Bytes are cheaper to send, but a hook may count on the string that the handler's answer would have given it.
  return head.text && bytes === body.bytes && hasOnSendHooks(route, reply) ? body.text(charge) : bytes
}

/** By the bytes that they were decoded from. */
const texts = new WeakMap<object, string>()
const showAsText = firstOnSend((_request, _reply, payload, done) => done(null, texts.get(payload as object) ?? payload))

/** `reply.send` would serialize text again, or add a charset to its type. So it gets the bytes, and the hooks the text. */
export function forSend(reply: FastifyReply, response: Replayable, payload: Payload | Promise<Payload>): unknown {
  if (payload instanceof Promise) return payload.then((settled) => forSend(reply, response, settled))
  if (typeof payload !== 'string') return payload
  texts.set(response.body.bytes, payload)
  showAsText(reply.request)
  return response.body.bytes
}

function servesRanges(route: CachedRoute, { head, headers }: Replayable): boolean {
  const units = headers['accept-ranges']
  return head.status === 200 && (units === undefined ? route.followsHeaders : tokens(units).includes('bytes'))
}

/** Whether `replay` can answer a `Range`: with one span, or with the whole if the response offers no ranges. */
export function canAnswerRange(route: CachedRoute, reply: FastifyReply, response: Replayable): boolean {
  const { range, 'if-range': condition } = reply.request.headers
  if (range === undefined || !servesRanges(route, response)) return true
  const { method } = reply.request
  return method === 'GET' && condition === undefined && singleRange(range, response.body.bytes.length) !== undefined
}

function partAskedFor(route: CachedRoute, reply: FastifyReply, response: Replayable): Buffer | undefined {
  const { range } = reply.request.headers
  const { bytes } = response.body
  const part = range !== undefined && servesRanges(route, response) && singleRange(range, bytes.length)
  if (!part) return undefined
  reply.code(206).header('content-range', `bytes ${part.start}-${part.end - 1}/${bytes.length}`)
  return bytes.subarray(part.start, part.end)
}
