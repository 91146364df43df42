import type { FastifyReply } from 'fastify'
import { answerNotModified } from '../protocol/conditional'
import { type FieldValue, fieldText, setsCookie } from '../protocol/fields'
import type { Span } from '../protocol/range'
import { dropHeader } from '../tap/internals'
import { discard } from '../tap/payload'
import { type Finisher, hasMiddleware } from '../tap/tap'

const CONTROL_HEADERS = ['cache-control', 'cdn-cache-control', 'surrogate-control']
const LIFETIME = /max-?age\s*=/i

/**
 * Fits a response to its own request, in a fixed order: lifetime, 304, range. That comes after the `onSend` hooks, so that
 * they see the whole response on a hit as on a miss, and a hook that blanks out a secret can't be passed with a `Range`.
 */
export class Delivery implements Finisher {
  /** The text that the hooks get in place of `substitute`, which is what `reply.send` was given. */
  text: { readonly substitute: unknown; readonly text: string } | undefined
  /** The span of `bytes` to send, if the hooks leave `payload` as it is. */
  range: { readonly payload: unknown; readonly bytes: Buffer; readonly span: Span } | undefined
  protected hasFailed = false
  private hasFixedTtl = false
  private cacheControl: string | undefined
  private status = 0

  constructor(
    protected readonly reply: FastifyReply,
    /** The headers to take off if a hook fails, so that the error page does not pass for the response. */
    private readonly ownHeaders: readonly string[] = [],
  ) {}

  /** The response, which has `status`, is that of an entry with a fixed ttl. */
  ofFixedTtl(status: number, cacheControl: string | undefined): void {
    this.hasFixedTtl = true
    this.status = status
    this.cacheControl = cacheControl
  }

  beforeHooks(payload: unknown): unknown {
    return this.text && payload === this.text.substitute ? this.text.text : payload
  }

  onError(): void {
    this.hasFailed = true
    for (const name of this.ownHeaders) dropHeader(this.reply, name)
  }

  /** The payload to send: null for a 304. */
  afterHooks(payload: unknown): unknown {
    const { reply, range } = this
    if (this.hasFixedTtl) this.stateLifetime()
    if (reply.statusCode === 304 || answerNotModified(reply)) {
      discard(payload)
      reply.removeHeader('content-length')
      return null
    }
    if (!range || payload !== range.payload || reply.statusCode !== 200) return payload
    const { start, end } = range.span
    reply.code(206).header('content-range', `bytes ${start}-${end - 1}/${range.bytes.length}`)
    reply.header('content-length', `${end - start}`)
    return range.bytes.subarray(start, end)
  }

  /** Tells browsers and CDNs how long they may keep the response. */
  private stateLifetime(): void {
    const { reply, cacheControl } = this
    // A hook may have failed, turned the visitor away, or given them a cookie. No CDN may keep that.
    const { statusCode } = reply
    const isSame = !this.hasFailed && (statusCode === this.status || statusCode === 304 || statusCode === 206)
    if (cacheControl !== undefined && isSame && !setsCookie(reply.getHeaders())) {
      if (hasMiddleware(reply)) undoOnCookie(reply, cacheControl)
      reply.header('cache-control', cacheControl)
    }
    // The app's own lifetime counts from now. A CDN would take the entry's `Age` or `Date` off it, and find it over.
    if (!statesLifetime(reply)) return
    dropHeader(reply, 'age')
    if (reply.hasHeader('date')) reply.header('date', new Date(Date.now()).toUTCString())
  }
}

function statesLifetime(reply: FastifyReply): boolean {
  for (const name of CONTROL_HEADERS) {
    const value = reply.getHeader(name)
    if (value !== undefined && LIFETIME.test(fieldText(value))) return true
  }
  return reply.hasHeader('expires')
}

/** Takes `cacheControl` off again if a cookie is added. Middleware does that inside `writeHead`, where no wrapper sees it. */
function undoOnCookie(reply: FastifyReply, cacheControl: string): void {
  const { raw } = reply
  const own = reply.getHeader('cache-control')
  for (const method of ['setHeader', 'appendHeader'] as const) {
    const original = raw[method] as (name: string, value: FieldValue) => unknown
    Reflect.set(raw, method, (name: string, value: FieldValue): unknown => {
      const result = original.call(raw, name, value)
      if (!setsCookie({ [name]: value })) return result
      const written = raw.getHeader('cache-control') ?? cacheControl
      const kept = written === cacheControl ? own : written
      dropHeader(reply, 'cache-control')
      if (kept !== undefined) raw.setHeader('cache-control', kept)
      return result
    })
  }
}
