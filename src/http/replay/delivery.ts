import type { FastifyReply } from 'fastify'
import { answerNotModified } from '../protocol/conditional'
import type { Span } from '../protocol/range'
import type { CachedRoute } from '../route/cached-route'
import { dropHeader } from '../tap/internals'
import { discard } from '../tap/payload'
import type { Finisher } from '../tap/tap'
import { appendTags, cutLifetimes, restartLifetime, setCacheControl } from './downstream'

/** How long browsers and CDNs may keep a response from an entry with a fixed ttl. */
export interface Lifetime {
  /** The response's status. With any other, a hook has made another response of it. */
  readonly status: number
  readonly cacheControl: string | undefined
  /** Every lifetime that it states is then cut short. */
  readonly isStale: boolean
}

/**
 * Fits a response to its own request, in a fixed order: tags, lifetime, 304, range. That comes after the `onSend` hooks, so that
 * they see the whole response on a hit as on a miss, and a hook that blanks out a secret can't be passed with a `Range`.
 */
export class Delivery implements Finisher {
  /** The text that the hooks get in place of `substitute`, which is what `reply.send` was given. */
  text: { readonly substitute: unknown; readonly text: string } | undefined
  /** The span of `bytes` to send, if the hooks leave `payload` as it is. */
  range: { readonly payload: unknown; readonly bytes: Buffer; readonly span: Span } | undefined
  /** Undefined leaves the response's own headers as they are. */
  lifetime: Lifetime | undefined
  /** For the route's `tagHeader`. */
  tags: { readonly route: CachedRoute; readonly name: string; readonly list: string } | undefined
  protected hasFailed = false

  constructor(
    protected readonly reply: FastifyReply,
    /** The headers to take off if a hook fails, so that the error page does not pass for the response. */
    private readonly ownHeaders: readonly string[] = [],
  ) {}

  beforeHooks(payload: unknown): unknown {
    return this.text && payload === this.text.substitute ? this.text.text : payload
  }

  onError(): void {
    this.hasFailed = true
    for (const name of this.ownHeaders) dropHeader(this.reply, name)
  }

  /** The payload to send: null for a 304. */
  afterHooks(payload: unknown): unknown {
    const { reply, range, tags } = this
    if (tags && !this.hasFailed && !appendTags(reply, tags.name, tags.list))
      tags.route.warnings.give('TAG_HEADER', tags.route.url)
    if (this.lifetime) this.stateLifetime(this.lifetime)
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

  private stateLifetime({ status, cacheControl, isStale }: Lifetime): void {
    const { reply } = this
    const { statusCode } = reply
    const isSame = !this.hasFailed && (statusCode === status || statusCode === 304 || statusCode === 206)
    if (isSame && isStale) cutLifetimes(reply)
    if (isSame && cacheControl !== undefined) setCacheControl(reply, cacheControl)
    restartLifetime(reply)
  }
}
