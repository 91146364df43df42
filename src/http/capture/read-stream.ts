import { pipeline, type Readable, Transform } from 'node:stream'
import type { FastifyReply } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { clientLeft, onHandlerTimeout } from './held-reply'
import { discard } from './payload'
import { StreamHead } from './stream-head'
import { FREE_BYTES, type StreamRoom } from './stream-room'

interface Bounds {
  /** Its `Content-Length` is that of a body that is not sent. */
  readonly isHeadOnly: boolean
  readonly limit: number
  readonly signal: AbortSignal
  readonly room: StreamRoom
  /** Told the length so far at each chunk, and the whole at the end, even once the stream has been handed back. */
  readonly onLength: (length: number, isWhole: boolean) => void
}

/** A download that was too large last time is not read ahead again for each of its clients. */
export function lengthBounds({ cache, notes }: CachedRoute, key: string): Pick<Bounds, 'limit' | 'onLength'> {
  const most = cache.maxValueBytes
  return {
    limit: notes.tooLarge.get(key) ? Math.min(most, FREE_BYTES) : most,
    onLength(length, isWhole): void {
      if (length > most) notes.tooLarge.set(key, true)
      else if (isWhole) notes.tooLarge.delete(key)
    },
  }
}

/**
 * Reads a stream as fast as it comes, so that a slow client holds up no waiter. Past `limit` bytes, out of `room`, or
 * once `signal` aborts, it resolves with a stream of the whole body instead. It resolves with no bytes if the client
 * leaves a stream of unknown length: many a source then stops early, and its end looks like any other.
 */
export async function readStream(source: Readable, reply: FastifyReply, bounds: Bounds): Promise<Buffer | Readable> {
  const { isHeadOnly, room, onLength } = bounds
  const head = new StreamHead(reply)
  /** How many bytes it must have: one that ends sooner has broken, though it reports no error. NaN if unknown. */
  const declared = (): number =>
    isHeadOnly || reply.statusCode === 204 ? 0 : Number(reply.getHeader('content-length'))
  const isInDoubt = (): boolean => Number.isNaN(declared()) && clientLeft(reply)
  const stopIfInDoubt = (): void => void (isInDoubt() && discard(source))
  const collected = collect(source, {
    ...bounds,
    onLength(length, isWhole) {
      head.fix()
      onLength(length, isWhole)
    },
  })
  const timer = onHandlerTimeout(reply, (error) => source.destroy?.(error))
  reply.raw.once('close', stopIfInDoubt)
  stopIfInDoubt()
  try {
    const body = await collected.finally(() => head.restore())
    if (body instanceof Buffer && body.length < declared()) {
      throw new Error(`The response's stream ended after ${body.length} of ${declared()} bytes`)
    }
    if (!isInDoubt()) return body
    discard(body)
  } catch (error) {
    if (!isInDoubt()) throw error
  } finally {
    clearTimeout(timer)
    reply.raw.off('close', stopIfInDoubt)
    // What has been read stays in memory for as long as its client takes.
    if (clientLeft(reply) || reply.raw.writableEnded) room.free()
    else reply.raw.once('close', () => room.free())
  }
  return Buffer.alloc(0)
}

function collect(source: Readable, { limit, signal, room, onLength }: Bounds): Promise<Buffer | Readable> {
  return new Promise((resolve, reject) => {
    const through = measuring(onLength)
    const chunks: Buffer[] = []
    let length = 0
    const stop = (): Buffer[] => {
      signal.removeEventListener('abort', handBack)
      through.off('data', take).off('end', finish)
      return chunks.splice(0)
    }
    const finish = (): void => resolve(Buffer.concat(stop()))
    const handBack = (): void => {
      through.pause()
      // One by one, so that each is let go as the client takes it.
      for (const chunk of stop().reverse()) through.unshift(chunk)
      resolve(through.on('data', (chunk: Buffer) => room.free(chunk.length)))
    }
    const take = (chunk: Buffer): void => {
      chunks.push(chunk)
      length += chunk.length
      if (length > limit) handBack()
      else if (!room.take(chunk.length)) handBack()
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

function measuring(onLength: Bounds['onLength']): Transform {
  let length = 0
  return new Transform({
    transform(chunk: Buffer, _encoding, done): void {
      length += chunk.length
      onLength(length, false)
      done(null, chunk)
    },
    flush(done): void {
      onLength(length, true)
      done()
    },
  })
}
