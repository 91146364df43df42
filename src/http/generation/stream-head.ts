import type { FastifyReply } from 'fastify'
import { afterMicrotasks } from '../../base/after-microtasks'
import { type Fields, type FieldValue, fieldText } from '../protocol/fields'
import { restoreHeaders, snapshot } from '../response/header-changes'

/** Once one of these has been on `reply.raw` and is taken off, Node no longer writes its own. */
const NODES_OWN = new Set(['connection', 'content-length', 'date', 'transfer-encoding'])

interface Head {
  readonly status: number
  readonly headers: Fields
}

/**
 * The status and headers of a stream that is read ahead. Fastify would hand its headers to `reply.raw`, and Node would write
 * them with the first chunk. Until then the stream may make the response a 500 there, or private. A header on the reply
 * itself counts only if it is set as the stream is sent.
 */
export class StreamHead {
  private readonly onRawBefore: Fields
  private readonly notHandedOver: Record<string, FieldValue> = {}
  /** The reply's headers as they were sent. Undefined once no more are taken from it. */
  private asSent: Fields | undefined
  private fixed: Head | undefined

  constructor(private readonly reply: FastifyReply) {
    this.onRawBefore = snapshot(reply.raw)
    this.asSent = snapshot(reply)
    this.handOver(Object.entries(this.asSent))
    afterMicrotasks(() => this.catchUp())
  }

  /** Call at each chunk. Only the first call counts. */
  fix(): Head {
    const { raw } = this.reply
    this.catchUp()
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

  /** Behind an async hook, Fastify sends the header of `reply.send(stream).header('cache-control', 'private')`. */
  private catchUp(): void {
    const { asSent } = this
    if (!asSent) return
    this.asSent = undefined
    const headers = Object.entries(snapshot(this.reply))
    this.handOver(headers.filter(([name, value]) => fieldText(value) !== fieldText(asSent[name])))
  }

  private handOver(headers: [name: string, value: FieldValue][]): void {
    const { raw } = this.reply
    if (raw.headersSent) return
    for (const [name, value] of headers) {
      if (NODES_OWN.has(name) && !raw.hasHeader(name)) this.notHandedOver[name] = value
      else raw.setHeader(name, value as string | string[])
    }
  }
}
