import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Entry, Generation, Product } from '../../cache/job'
import type { CachedRoute } from '../cached-route'
import { digest, weakTag } from '../digest'
import { type Fields, fieldText, namesIn } from '../protocol/fields'
import { ageOf } from '../protocol/freshness'
import { tagsOf } from '../reply-tags'
import { variantOf } from '../request/variant'
import { changesBetween, snapshot } from '../response/header-changes'
import { Replayable, type StoredResponse } from '../response/stored-response'
import { lifetimeOf } from './lifetime'
import { discard } from './payload'
import { holdsNonce, refusalOf } from './refusal'
import { renew, validatorsOf } from './revalidation'

/** The response of one generation on its way to being a product: what may be stored of it, and for how long. */
export class Draft {
  /** The reply's headers before the handler ran. */
  readonly before: Fields
  /** The conditions that the handler is shown. */
  readonly validators: Fields
  private readonly askedAt = Date.now()
  /** The request's headers before the handler could change them. */
  private readonly asked: FastifyRequest['headers']
  private readonly previous: Entry<StoredResponse> | undefined
  private status = 0
  /** The reply's headers as the handler left them. */
  private headers: Fields = {}
  private renewedTags: readonly string[] = []

  constructor(
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly generation: Generation<StoredResponse>,
  ) {
    this.before = snapshot(reply)
    this.asked = { ...reply.request.headers }
    this.previous = generation.previous
    this.validators = route.followsHeaders ? validatorsOf(this.previous?.value) : {}
  }

  /** Notes the handler's answer, and returns its payload: the old one's, if the answer is a 304 to our validators. */
  take(answered: unknown): unknown {
    const { reply, previous } = this
    let payload = answered
    if (reply.statusCode === 304 && previous && Object.keys(this.validators).length > 0) {
      discard(answered)
      payload = renew(reply, this.before, previous.value, answered)
      this.renewedTags = previous.value.terms.tags
    }
    // RFC 9110 §6.6.1: a stored response keeps the time at which it arrived.
    if (this.route.followsHeaders && !reply.hasHeader('date')) reply.header('date', new Date().toUTCString())
    this.status = reply.statusCode
    this.headers = snapshot(reply)
    return payload
  }

  /** Whether this 5xx is meant to be stored, by `statuses` or by its own headers, and no old response can do better. */
  isStorableFailure(): boolean {
    const { route, previous, status, headers } = this
    if (!route.followsHeaders) return route.statuses?.has(status) === true
    const old = previous && lifetimeOf(route, previous.value.head.status, previous.value.headers, 0)
    if (old && previous.staleAt + (old.staleIfError ?? 0) > Date.now()) return false
    return this.earlyRefusal(false) === undefined && lifetimeOf(route, status, headers, this.age())?.use === 'store'
  }

  /** An `onSend` hook may yet add freshness, but a stream is not held back on that chance. */
  earlyRefusal(streams: boolean): string | undefined {
    const { route, status, headers } = this
    const refusal = refusalOf(route, this.reply.request, status, headers)
    if (refusal || !streams) return refusal
    if (Number(headers['content-length']) > route.cache.maxValueBytes) return 'body'
    return lifetimeOf(route, status, headers, this.age()) ? undefined : 'no-freshness'
  }

  /** How many bytes a stream must have: one that ends sooner has broken, though it reports no error. NaN if unknown. */
  declaredLength(): number {
    return this.status === 204 || this.route.headOnly ? 0 : Number(this.headers['content-length'])
  }

  /** Undefined unless `payload` is a whole body. */
  complete(payload: unknown): Replayable | undefined {
    const { route, status, before } = this
    const text = typeof payload === 'string'
    const bytes = text ? Buffer.from(payload) : (payload ?? Buffer.alloc(0))
    if (!(bytes instanceof Buffer)) return undefined
    const { 'content-length': length, ...headers } = this.headers
    const changes = changesBetween(before, route.headOnly ? this.headers : headers)
    const etag = 'etag' in headers || route.headOnly ? undefined : weakTag(bytes)
    return new Replayable({ ...changes, status, text, etag }, bytes)
  }

  /** Call after the `onSend` hooks, whose headers count too, as do those `written` since. A string says why there is no product. */
  product(response: Replayable, written?: Fields): Product | string {
    const { route, reply, status } = this
    // Once it has written them, HTTP/2 lists the status among the headers.
    const { ':status': _, ...final }: Fields = { ...snapshot(reply), ...written }
    // Our own ETag is no validator of the handler's.
    const headers = { ...this.headers, ...final, etag: this.headers.etag }
    const refusal = refusalOf(route, reply.request, status, headers)
    if (refusal) return refusal
    if (holdsNonce(response, headers)) return 'nonce'
    const age = this.age()
    const lifetime = lifetimeOf(route, status, headers, age)
    if (!lifetime) return 'no-freshness'

    const tags = [...new Set([...this.renewedTags, ...tagsOf(reply)])]
    this.generation.addTags(tags)
    const vary = this.varyNames(headers)
    const variant = digest(variantOf(route, reply.request, vary, this.asked))
    return { ...lifetime, body: response.serialize({ vary, variant, age, tags }) }
  }

  /** Warns where a refusal looks like a mistake in the app. */
  refused(refusal: string): void {
    const { warnings, url, followsHeaders } = this.route
    if (refusal === 'set-cookie') warnings.give('SET_COOKIE', url)
    if (refusal === 'nonce') warnings.give('CSP_NONCE', url)
    if (!followsHeaders) return
    const silent = refusal === 'no-freshness' && this.status === 200 && !this.reply.hasHeader('cache-control')
    warnings.track(url, silent ? 'silent' : 'forbids')
  }

  private age(): number {
    const { age, date } = this.headers
    return ageOf({ age, date: this.route.followsHeaders ? date : undefined }, this.askedAt, Date.now())
  }

  private varyNames(final: Fields): string[] {
    // Whatever compresses after the handler does so on every request, so it makes no variants of what is stored.
    const byHooks = namesIn(final.vary).filter((name) => name !== 'accept-encoding')
    const encoded = !['', 'identity'].includes(fieldText(this.headers['content-encoding']))
    const names = new Set([...namesIn(this.headers.vary), ...byHooks, ...(encoded ? ['accept-encoding'] : [])])
    return [...names].filter((name) => !this.route.vary.includes(name)).sort()
  }
}
