import { pipeline, type Readable, Transform } from 'node:stream'
import type { FastifyReply } from 'fastify'
import type { Fields, FieldValue } from '../protocol/fields'
import { restoreHeaders, snapshot } from '../replay/header-changes'
import type { CachedRoute } from '../route/cached-route'
import { clientLeft, onceClosed, onHandlerTimeout } from '../tap/client'
import { discard } from '../tap/payload'

/** The memory that a process, over all its apps, spends on reading streams ahead of their clients. */
const ROOM = 64 << 20
/** About what a stream buffers anyway. Without it a few slow downloads would keep every small response out of the cache. */
const FREE_BYTES = 64 << 10
let roomTaken = 0

/** Reads a response's stream as fast as it comes, so that a slow client holds up no waiter. */
export class StreamReader {
  /** It gave up because other streams hold the room. */
  lackedRoom = false
  private held = 0

  constructor(
    private readonly route: CachedRoute,
    private readonly key: string,
    private readonly reply: FastifyReply,
  ) {}

  /**
   * Resolves with the body. Past `maxValueBytes`, out of room, or once `signal` aborts, that is a stream of the whole. It is
   * empty if the client leaves a stream of unknown length: many a source then stops early, and its end looks like any other.
   */
  async read(source: Readable, signal: AbortSignal): Promise<Buffer | Readable> {
    const { route, reply } = this
    if (Number(reply.getHeader('content-length')) > route.cache.maxValueBytes) return source
    const declared = (): number =>
      route.headOnly || reply.statusCode === 204 ? 0 : Number(reply.getHeader('content-length'))
    const isInDoubt = (): boolean => Number.isNaN(declared()) && clientLeft(reply)
    const head = new StreamHead(reply)
    const collected = this.collect(source, signal, () => head.fix())
    const timer = onHandlerTimeout(reply, (error) => source.destroy?.(error))
    let isReading = true
    onceClosed(reply, () => isReading && isInDoubt() && discard(source))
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
      isReading = false
      clearTimeout(timer)
      // What has been read stays in memory for as long as its client takes.
      onceClosed(reply, () => this.freeRoom())
    }
    return Buffer.alloc(0)
  }

  freeRoom(bytes = Infinity): void {
    const freed = Math.min(bytes, this.held)
    this.held -= freed
    roomTaken -= freed
  }

  private collect(source: Readable, signal: AbortSignal, onChunk: () => void): Promise<Buffer | Readable> {
    const { maxValueBytes } = this.route.cache
    // A download that was too large last time is not read ahead again for each of its clients.
    const limit = this.route.notes.tooLarge.get(this.key) ? Math.min(maxValueBytes, FREE_BYTES) : maxValueBytes
    return new Promise((resolve, reject) => {
      const through = this.measuring(onChunk)
      const chunks: Buffer[] = []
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
        resolve(through.on('data', (chunk: Buffer) => this.freeRoom(chunk.length)))
      }
      const take = (chunk: Buffer): void => {
        chunks.push(chunk)
        this.held += chunk.length
        roomTaken += chunk.length
        const isTooLarge = this.held > limit
        this.lackedRoom = !isTooLarge && this.held > FREE_BYTES && roomTaken > Math.max(ROOM, 2 * maxValueBytes)
        if (isTooLarge || this.lackedRoom) handBack()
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

  /** Notes whether the key's stream is too large. It goes on counting once the stream has been handed back. */
  private measuring(onChunk: () => void): Transform {
    const { route, key } = this
    const { maxValueBytes } = route.cache
    let length = 0
    return new Transform({
      transform(chunk: Buffer, _encoding, done): void {
        length += chunk.length
        if (length > maxValueBytes) route.notes.tooLarge.set(key, true)
        onChunk()
        done(null, chunk)
      },
      flush(done): void {
        if (length <= maxValueBytes) route.notes.tooLarge.delete(key)
        done()
      },
    })
  }
}

/** Once one of these has been on `reply.raw` and is taken off, Node no longer writes its own. */
const NODES_OWN = new Set(['connection', 'content-length', 'date', 'transfer-encoding'])

/**
 * The head of a stream that is read ahead. Fastify would hand its headers to `reply.raw`, and Node would write them with
 * the first chunk. Until then the stream may make the response a 500 there, or private.
 */
class StreamHead {
  private readonly onRawBefore: Fields
  private readonly notHandedOver: Record<string, FieldValue> = {}
  private fixed: { readonly status: number; readonly headers: Fields } | undefined

  constructor(private readonly reply: FastifyReply) {
    const { raw } = reply
    this.onRawBefore = snapshot(raw)
    for (const [name, value] of Object.entries(snapshot(reply))) {
      if (NODES_OWN.has(name) && !raw.hasHeader(name)) this.notHandedOver[name] = value
      else raw.setHeader(name, value as string | string[])
    }
  }

  /** Call at each chunk. Only the first call counts. */
  fix(): NonNullable<StreamHead['fixed']> {
    const { raw } = this.reply
    this.fixed ??= { status: raw.statusCode, headers: { ...this.notHandedOver, ...snapshot(raw) } }
    return this.fixed
  }

  /** Gives the reply the head of the first chunk. `reply.raw` is left as it was, or a hook could not remove a header. */
  restore(): void {
    const { reply, onRawBefore } = this
    const { raw } = reply
    const { status, headers } = this.fix()
    if (raw.headersSent) return
    for (const name of raw.getHeaderNames()) if (!(name in onRawBefore)) raw.removeHeader(name)
    for (const [name, value] of Object.entries(onRawBefore)) raw.setHeader(name, value as string | string[])
    raw.statusCode = status
    restoreHeaders(reply, headers)
  }
}
