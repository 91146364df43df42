import { PassThrough, pipeline, Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { hopByHop } from '../protocol/fields'

export function isStream(payload: unknown): payload is Readable {
  return typeof (payload as Readable | undefined)?.pipe === 'function'
}

function isWebResponse(payload: unknown): payload is Response {
  return Object.prototype.toString.call(payload) === '[object Response]'
}

/** Does early what Fastify does with a web `Response` after the hooks, and makes every stream a Node stream. */
export function unwrap(reply: FastifyReply, payload: unknown): unknown {
  if (isWebResponse(payload)) {
    const { status, headers, body, bodyUsed } = payload
    if (bodyUsed) return payload
    const skipped = new Set(hopByHop(undefined))
    // `fetch` decodes a body, and leaves the length of the encoded one.
    if (headers.has('content-encoding')) skipped.add('content-length')
    reply.code(status)
    for (const [name, value] of headers) if (!skipped.has(name)) reply.header(name, value)
    return body === null ? Readable.from([]) : unwrap(reply, body)
  }
  const web = payload as Parameters<typeof Readable.fromWeb>[0] | undefined
  return typeof web?.getReader === 'function' && !isStream(web) ? paused(Readable.fromWeb(web)) : payload
}

/** Makes a stream safe to hold: it loses no data, and its error does not end the process. Piping sets it going again. */
export function paused(payload: unknown): unknown {
  if (!isStream(payload)) return payload
  // A stream of the oldest kind can't be paused, so its data is buffered.
  const stream = payload.readableFlowing === undefined ? pipeline(payload, new PassThrough(), () => {}) : payload
  if (stream.readableFlowing) stream.pause()
  return stream.on('error', () => {})
}

/** Lets go of a payload that will not be sent. */
export function discard(payload: unknown): void {
  if (isStream(payload)) payload.destroy?.()
}

/** For a hook that adds to `header`. Fastify copies the headers of a web `Response` after the hooks, over ours. */
export function unwrapIfSets(reply: FastifyReply, payload: unknown, header: string): unknown {
  return isWebResponse(payload) && payload.headers.has(header) ? unwrap(reply, payload) : payload
}
