/** Answers to `Range`. */
import type { FastifyReply } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { lastOnSend } from '../fastify/internals'
import { tokens } from '../protocol/fields'
import { singleRange } from '../protocol/range'
import type { Replayable } from './stored-response'

/** A span of a body. */
interface Part {
  readonly bytes: Buffer
  readonly contentRange: string
}

function servesRanges(route: CachedRoute, { head, headers }: Replayable): boolean {
  const units = headers['accept-ranges']
  return head.status === 200 && (units === undefined ? route.followsHeaders : tokens(units).includes('bytes'))
}

/** Whether `replay` can answer a `Range`: with one span, or with the whole if the response offers no ranges. */
export function canAnswerRange(route: CachedRoute, reply: FastifyReply, response: Replayable): boolean {
  const { range, 'if-range': condition } = reply.request.headers
  if (range === undefined || !servesRanges(route, response)) return true
  return reply.request.method === 'GET' && condition === undefined && partAskedFor(route, reply, response) !== undefined
}

export function partAskedFor(route: CachedRoute, reply: FastifyReply, response: Replayable): Part | undefined {
  const { range } = reply.request.headers
  const { bytes } = response.body
  const span = range !== undefined && servesRanges(route, response) && singleRange(range, bytes.length)
  if (!span) return undefined
  const { start, end } = span
  return { bytes: bytes.subarray(start, end), contentRange: `bytes ${start}-${end - 1}/${bytes.length}` }
}

/** Makes the reply a 206, and returns its body. */
export function cutTo(reply: FastifyReply, { bytes, contentRange }: Part): Buffer {
  reply.code(206).header('content-range', contentRange).header('content-length', `${bytes.length}`)
  return bytes
}

const awaited = new WeakMap<FastifyReply, { readonly whole: unknown; readonly part: Part }>()

const cutLast = lastOnSend((_request, reply, payload, done) => {
  const { whole, part } = awaited.get(reply) ?? {}
  done(null, part && payload === whole && reply.statusCode === 200 ? cutTo(reply, part) : payload)
})

/**
 * A hook blanks a secret out of the page; a client asks for the span that holds it; the hook finds no page to work on.
 * So the hooks get the `whole`, which is cut only if they leave it as it is.
 */
export function cutAfterHooks(reply: FastifyReply, whole: unknown, part: Part): void {
  awaited.set(reply, { whole, part })
  cutLast(reply.request)
}
