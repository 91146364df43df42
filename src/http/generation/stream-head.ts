import type { FastifyReply } from 'fastify'
import { dropHeader } from '../fastify/internals'
import { type Fields, fieldText } from '../protocol/fields'
import { restoreHeaders, snapshot } from '../response/header-changes'

/** Once one of these has been on `reply.raw` and is taken off, Node no longer writes its own. */
const NODES_OWN = new Set(['connection', 'content-length', 'date', 'transfer-encoding'])

interface Head {
  readonly status: number
  readonly headers: Fields
}

/**
 * The status and headers of a stream that is read ahead. Fastify would hand its headers to `reply.raw`, and Node would write
 * them with the first chunk. Until then the stream may make the response a 500, or private. After that nothing counts.
 */
export class StreamHead {
  private readonly handedOver: Record<string, string> = {}
  private fixed: Head | undefined

  constructor(private readonly reply: FastifyReply) {
    const { raw } = reply
    for (const [name, value] of Object.entries(snapshot(reply))) {
      if (!NODES_OWN.has(name)) raw.setHeader(name, value as string | string[])
    }
    for (const [name, value] of Object.entries(raw.getHeaders())) this.handedOver[name] = fieldText(value)
  }

  /** Call at each chunk. Only the first call counts. */
  fix(): Head {
    if (this.fixed) return this.fixed
    const { reply, handedOver } = this
    const now = reply.raw.getHeaders()
    for (const name of Object.keys({ ...handedOver, ...now })) {
      const value = now[name]
      if (value !== undefined && fieldText(value) === handedOver[name]) continue
      dropHeader(reply, name)
      if (value !== undefined) reply.header(name, value)
    }
    this.fixed = { status: reply.statusCode, headers: snapshot(reply) }
    return this.fixed
  }

  /** Leaves the reply as it was at the first chunk, if there has been one. */
  restore(): void {
    const { status, headers } = this.fix()
    this.reply.raw.statusCode = status
    restoreHeaders(this.reply, headers)
  }
}
