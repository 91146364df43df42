import { PassThrough, pipeline, type Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { clientLeft, onHandlerTimeout } from './held-reply'
import { discard } from './payload'

interface Bounds {
  /** The length that the response declares. NaN if it declares none. */
  readonly declared: number
  readonly limit: number
  readonly signal: AbortSignal
}

/**
 * Reads a stream as fast as it comes, so that a slow client holds up no waiter. Past `limit` bytes, or once `signal`
 * aborts, it resolves with a stream of the whole body instead. It resolves with no bytes if the client leaves a stream of
 * unknown length: many a source then stops early, and its end looks like any other.
 */
export async function readStream(source: Readable, reply: FastifyReply, bounds: Bounds): Promise<Buffer | Readable> {
  const { declared } = bounds
  const isInDoubt = (): boolean => Number.isNaN(declared) && clientLeft(reply)
  const stopIfInDoubt = (): void => void (isInDoubt() && discard(source))
  const collected = collect(source, bounds)
  const timer = onHandlerTimeout(reply, (error) => source.destroy?.(error))
  reply.raw.once('close', stopIfInDoubt)
  stopIfInDoubt()
  try {
    const body = await collected
    if (body instanceof Buffer && body.length < declared) {
      throw new Error(`The response's stream ended after ${body.length} of ${declared} bytes`)
    }
    if (!isInDoubt()) return body
    discard(body)
  } catch (error) {
    if (!isInDoubt()) throw error
  } finally {
    clearTimeout(timer)
    reply.raw.off('close', stopIfInDoubt)
  }
  return Buffer.alloc(0)
}

function collect(source: Readable, { limit, signal }: Bounds): Promise<Buffer | Readable> {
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
