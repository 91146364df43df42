/** Puts a stored response on a reply. A hit, a miss and an old response all come this way. */
import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import type { Entry } from '../../cache/job'
import { setAge, setCacheStatus } from '../protocol/cache-status'
import { opaque } from '../protocol/conditional'
import { fieldText, tokens } from '../protocol/fields'
import { singleRange } from '../protocol/range'
import type { CachedRoute } from '../route/cached-route'
import { tapOf } from '../tap/tap'
import type { Charge } from './body'
import { Delivery } from './delivery'
import { cutTo, SHORT_LIFETIME, tagList } from './downstream'
import { appendHeader, applyChanges } from './header-changes'
import { hookCount } from './route-vary'
import type { Replayable, StoredResponse } from './stored-response'

/** An entry that answers a request, and the `outcome` of the cache's result. */
interface Served {
  readonly entry: Entry<StoredResponse>
  readonly outcome: string
}

type Payload = Buffer | string | Readable | undefined

const OF_THE_BODY = ['content-encoding', 'etag']

export class Replay {
  private readonly delivery: Delivery

  /** Puts the status and the headers on the reply. */
  constructor(
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly response: Replayable,
    private readonly charge: Charge = () => {},
  ) {
    const { head } = response
    this.delivery = new Delivery(reply, OF_THE_BODY)
    reply.code(head.status)
    applyChanges(reply, head)
    if (head.etag !== undefined) reply.header('etag', head.etag)
    if (route.addedVary !== '') appendHeader(reply, 'vary', route.addedVary)
  }

  /** For a response from the cache, with its `Age`. `status` is for its `Cache-Status`. */
  static of(route: CachedRoute, reply: FastifyReply, { entry, outcome }: Served, status: string, now: number): Replay {
    const { value } = entry
    const replay = new Replay(route, reply, value, (bytes) => route.cache.charge(entry, bytes))
    setAge(reply, entry, now, value.terms.age)
    setCacheStatus(reply, status, value.upstreamStatus)
    replay.addTagHeader(value.terms.tags)
    replay.stateLifetime(value.terms.ttl, outcome === 'stale' || entry.wasOvertaken === true)
    return replay
  }

  /** Gives a response that others get too its lifetime for browsers and CDNs. `ttl` is that of `reply.cacheTtl`. */
  stateLifetime(ttl: number | undefined, isStale: boolean): void {
    const { route, response, delivery } = this
    const { status } = response.head
    // Such a response says for itself how long it may be kept, and its `Age` how much of that is left.
    if (route.followsHeaders) return
    let { cacheControl } = route.settings
    // `cacheControl` was written for the route's usual page.
    if (cacheControl && ttl !== undefined && ttl < route.policy.ttl)
      cacheControl = cutTo(Math.ceil(ttl / 1000), cacheControl)
    if (cacheControl && (isStale || status >= 400)) cacheControl = cutTo(SHORT_LIFETIME, cacheControl)
    delivery.lifetime = { status, cacheControl, isStale }
  }

  addTagHeader(tags: readonly string[]): void {
    const { route, response, delivery } = this
    const name = route.settings.tagHeader
    if (name === undefined || tags.length === 0) return
    response.tagHeader ??= tagList(name, tags)
    delivery.tags = { route, name, list: response.tagHeader }
  }

  /**
   * The payload for the `onSend` hooks. If there are any, it has the tap finish the response after them. It is a promise only
   * until the body has first been compressed.
   */
  preparePayload(): Payload | Promise<Payload> {
    const { route, reply, response } = this
    const { range, 'accept-encoding': accepted } = reply.request.headers
    const encoding = route.negotiate && accepted && range === undefined ? route.negotiate(accepted) : 'identity'
    const compressed = encoding === 'identity' ? null : response.body.compressed(encoding, this.charge)
    if (compressed instanceof Promise) return compressed.then((bytes) => this.payloadOf(bytes, encoding))
    return this.payloadOf(compressed, encoding)
  }

  /** Answers the request, as a handler does by what it returns. */
  send(): unknown {
    const payload = this.preparePayload()
    return payload instanceof Promise ? payload.then((settled) => this.sendable(settled)) : this.sendable(payload)
  }

  private sendable(payload: Payload): unknown {
    const { reply, response } = this
    // Fastify would not send a returned `undefined` to a client that has left, and its `onSend` hooks would never run.
    if (payload === undefined) return reply.send()
    if (typeof payload !== 'string') return payload
    // `reply.send` would serialize text again, or change its Content-Type. So it gets something that it leaves alone.
    const substitute = response.hasUsualType ? response.body.bytes : Readable.from([])
    this.delivery.text = { substitute, text: payload }
    return substitute
  }

  private payloadOf(compressed: Buffer | null, encoding: string): Payload {
    const { route, reply, response, delivery } = this
    const { head, body } = response
    if (compressed) markEncoded(reply, encoding)
    const bytes = compressed ?? body.bytes
    // The tap's own hooks count, so on a miss the delivery always waits until the response has been stored.
    const hasHooks = hookCount(reply, route.addedVary) > 0
    let payload: Payload = bytes
    if (hasHooks && !compressed) {
      // Bytes are cheaper to send, but a hook may count on the string that the handler's answer would have given it.
      payload = head.text && !(route.headOnly && bytes.length === 0) ? body.text(this.charge) : this.framed(bytes)
    }
    const { range } = reply.request.headers
    const span = range !== undefined && offersRanges(route, response) && singleRange(range, bytes.length)
    if (span) delivery.range = { payload, bytes, span }
    if (hasHooks) {
      tapOf(reply).finisher = delivery
      return payload
    }
    // Without hooks nothing can change the response any more, so a plain hit needs no tap.
    const sent = delivery.afterHooks(bytes) as Buffer | null
    return sent === null ? undefined : this.framed(sent)
  }

  /** Fastify gives a Buffer a Content-Type, and a stream none. So a body without a usual one goes as a stream. */
  private framed(bytes: Buffer): Payload {
    const { hasUsualType } = this.response
    if (bytes.length === 0 && (this.route.headOnly || !hasUsualType)) return undefined
    if (hasUsualType) return bytes
    this.reply.header('content-length', `${bytes.length}`)
    return Readable.from([bytes], { objectMode: false })
  }
}

/** Whether a `Range` can be answered from `response`: with one span, or with the whole if it offers no ranges. */
export function canAnswerRange(route: CachedRoute, { request }: FastifyReply, response: Replayable): boolean {
  const { range, 'if-range': condition } = request.headers
  if (range === undefined || !offersRanges(route, response)) return true
  const isOneSpan = singleRange(range, response.body.bytes.length) !== undefined
  return isOneSpan && request.method === 'GET' && condition === undefined
}

function offersRanges(route: CachedRoute, { head, headers }: Replayable): boolean {
  const units = headers['accept-ranges']
  return head.status === 200 && (units === undefined ? route.followsHeaders : tokens(units).includes('bytes'))
}

function markEncoded(reply: FastifyReply, encoding: string): void {
  reply.header('content-encoding', encoding)
  // A strong tag promises the same bytes, and these are other bytes.
  const etag = fieldText(reply.getHeader('etag'))
  if (etag !== '' && etag === opaque(etag)) reply.header('etag', `W/${etag}`)
}
