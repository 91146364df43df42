import { PassThrough, pipeline, Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { hopByHop } from '../protocol/fields'

export function isStream(payload: unknown): payload is Readable {
  return typeof (payload as Readable | undefined)?.pipe === 'function'
}

export function isWebResponse(payload: unknown): payload is Response {
  return Object.prototype.toString.call(payload) === '[object Response]'
}

/** Does early what Fastify does with a web `Response` after the hooks, and makes every stream a Node stream. */
export function unwrap(reply: FastifyReply, payload: unknown): unknown {
  if (isWebResponse(payload)) {
    const { status, headers, body, bodyUsed } = payload
    if (bodyUsed) return payload
    const skipped = hopByHop(undefined)
    // `fetch` decodes a body, and leaves the length of the encoded one.
    if (headers.has('content-encoding')) skipped.add('content-length')
    reply.code(status)
    for (const [name, value] of headers) if (!skipped.has(name)) reply.header(name, value)
    return body === null ? Readable.from([]) : unwrap(reply, body)
  }
  const web = payload as Parameters<typeof Readable.fromWeb>[0] | undefined
  const unwrapped = typeof web?.getReader === 'function' && !isStream(web) ? Readable.fromWeb(web) : payload
  // Nobody else listens while the response is held, and an error without a listener ends the process.
  return isStream(unwrapped) ? unwrapped.on('error', () => {}) : unwrapped
}

/** Lets go of a payload that will not be sent. */
export function discard(payload: unknown): void {
  if (isStream(payload)) payload.destroy?.()
}

/**
 * Reads a stream as fast as it comes, so that a slow client holds up no waiter. Past `limit` bytes, or once `signal`
 * aborts, it resolves with a stream of the whole body instead.
 */
export function collect(source: Readable, limit: number, signal: AbortSignal): Promise<Buffer | Readable> {
  return new Promise((resolve, reject) => {
    const through = new PassThrough()
    const chunks: Buffer[] = []
    let length = 0
    const stop = (): Buffer => {
      signal.removeEventListener('abort', handBack)
      through.off('data', take).off('end', finish)
      return Buffer.concat(chunks.splice(0))
    }
    const finish = (): void => resolve(stop())
    const handBack = (): void => {
      through.pause().unshift(stop())
      resolve(through)
    }
    const take = (chunk: Buffer): void => {
      chunks.push(chunk)
      length += chunk.length
      if (length > limit) handBack()
    }
    through.on('data', take).on('end', finish).on('error', reject)
    pipeline(source, through, (error) => {
      if (!error) return
      stop()
      reject(error)
    })
    if (signal.aborted) handBack()
    else signal.addEventListener('abort', handBack)
  })
}
