import type { FastifyReply } from 'fastify'
import { merged } from '../../base/merged'
import type { Entry, Generation, Product } from '../../cache/job'
import type { CachedRoute } from '../cached-route'
import { weakTag } from '../digest'
import { forgetStatus } from '../fastify/internals'
import type { ResponsePlace } from '../place'
import { type Fields, type FieldValue, without } from '../protocol/fields'
import { ageOf } from '../protocol/freshness'
import { tagsOf } from '../reply-tags'
import { changesBetween, changesTo, type HeaderChanges, restoreHeaders, snapshot } from '../response/header-changes'
import { isRedirect, Replayable, type StoredResponse } from '../response/stored-response'
import { Audience } from './audience'
import { sharedError, type Thrown } from './failure'
import { hideHooksControl } from './hooks-control'
import { lifetimeOf, outlivingVariants, windowsOf } from './lifetime'
import { discard } from './payload'
import { holdsNonce, refusalOf } from './refusal'
import { reachOf, warnOf } from './refused'
import { namesAnother, renew, validatorsOf } from './revalidation'
import { isServable, mayPassLockOn } from './sparing'

/** The response of one generation on its way to being a product: what may be stored of it, and for how long. */
export class Draft {
  /** The reply's headers before the handler ran. */
  readonly before: Fields
  /** The conditions that the handler is shown. */
  validators: Fields
  /** What the handler did to the headers in `omitHeaders`, for its own request. */
  omitted: HeaderChanges | undefined
  /** On a route with `cacheControl`, to be called when the handler is done with the headers. */
  readonly showHooksControl: (() => void) | undefined
  /** The key has an old response. */
  readonly hadOld: boolean
  /** The headers that the handler found. */
  private readonly shown: Fields
  private readonly askedAt = Date.now()
  private readonly audience: Audience
  private readonly previous: Entry<StoredResponse> | undefined
  private status = 0
  /** The reply's headers as the handler left them. */
  private headers: Fields = {}
  private renewedTags: readonly string[] = []

  constructor(
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly generation: Generation<StoredResponse>,
    private readonly place: ResponsePlace,
    /** For how many milliseconds the request waited for other generations. */
    private readonly waited: number,
  ) {
    this.before = snapshot(reply)
    this.showHooksControl = route.settings.cacheControl ? hideHooksControl(reply) : undefined
    this.shown = this.showHooksControl ? snapshot(reply) : this.before
    this.audience = new Audience(route, reply.request, place)
    this.previous = generation.previous
    this.hadOld = this.previous !== undefined && !this.previous.value.terms.isSignpost
    this.validators = route.followsHeaders ? validatorsOf(this.previous?.value) : {}
  }

  /** If the answer is a 304 that renews nothing, takes it off the reply, for a run without validators. */
  startsOver(): boolean {
    const { reply, before, validated } = this
    if (!validated || !namesAnother(reply, before, validated)) return false
    this.validators = {}
    restoreHeaders(reply, before)
    forgetStatus(reply)
    return true
  }

  /** Notes the status and the headers as they are now, and returns the payload: the old one's, if the answer is a 304 to our validators. */
  take(answered: unknown): unknown {
    const { route, reply, validated } = this
    let payload = answered
    if (validated && !namesAnother(reply, this.before, validated)) {
      discard(answered)
      payload = renew(reply, this.before, validated, answered)
      this.renewedTags = validated.terms.tags
      this.generation.renewsPrevious?.()
    }
    // RFC 9110 §6.6.1: a stored response keeps the time at which it arrived.
    if (route.followsHeaders && !reply.hasHeader('date')) reply.header('date', new Date().toUTCString())
    this.status = reply.statusCode
    this.headers = snapshot(reply)
    const { settings, warnings, url } = route
    if (settings.shared && (this.status === 401 || this.status === 403)) warnings.give('ACCESS_IN_HANDLER', url)
    return payload
  }

  /** Whether this failure is meant to be stored, by `statuses` or by its own headers, and no old response can do better. */
  isStorableFailure(): boolean {
    const { route, previous, status, headers } = this
    if (!route.followsHeaders) return route.statuses?.has(status) === true
    if (previous && previous.staleAt + windowsOf(route, previous.value).staleIfError > Date.now()) return false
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

  /** Undefined unless `payload` is a whole body. */
  complete(payload: unknown): Replayable | undefined {
    const { route, status, shown } = this
    const text = typeof payload === 'string'
    const bytes = text ? Buffer.from(payload) : (payload ?? Buffer.alloc(0))
    if (!(bytes instanceof Buffer)) return undefined
    const { headers } = this
    const isSized = !route.headOnly && 'content-length' in headers
    let changes = changesBetween(shown, isSized ? without(headers, 'content-length') : headers)
    const { omitHeaders } = route.settings
    if (omitHeaders) {
      this.omitted = changesTo(changes, (name) => omitHeaders.includes(name))
      changes = changesTo(changes, (name) => !omitHeaders.includes(name))
    }
    const hasTag = 'etag' in headers && !omitHeaders?.includes('etag')
    const etag = hasTag || route.headOnly ? undefined : weakTag(bytes)
    const { set, appended, removed } = changes
    return new Replayable({ set, appended, removed, status, text, etag }, bytes)
  }

  /** Call after the `onSend` hooks, whose headers count too, as do those `written` since. A string says why there is no product. */
  product(response: Replayable, written?: Fields): Product | string {
    const { route, reply, status, place, previous, audience } = this
    // Once it has written them, HTTP/2 lists the status among the headers.
    const headers: Record<string, FieldValue> = merged(
      this.headers,
      written ? without(merged(snapshot(reply), written), ':status') : snapshot(reply),
    )
    // Our own ETag is no validator of the handler's.
    headers.etag = this.headers.etag
    if (route.settings.cacheControl) headers['cache-control'] = this.headers['cache-control']
    const refusal = refusalOf(route, reply.request, status, headers)
    if (refusal) return refusal
    if (holdsNonce(response, headers)) return 'nonce'
    const age = this.age()
    const lifetime = lifetimeOf(route, status, headers, age)
    if (!lifetime) return 'no-freshness'

    // It would take the place of a page that the other URLs are being served.
    const displaces =
      audience.isOneUrl(status) && isServable(route, previous) && !isRedirect(previous.value.head.status)
    if (displaces && mayPassLockOn(route, place.key, this.waited)) return 'redirect'

    const tags = [...new Set([...this.renewedTags, ...tagsOf(reply)])]
    this.generation.addTags(tags)
    const names = audience.varyNames(this.headers, headers)
    route.notes.lastVary.set(route.id(), names)
    const { vary, variant, passedRedirect } = audience.termsFor(names, status)
    const body = response.serialize({ vary, variant, passedRedirect, age: age || undefined, tags })
    return merged(names.length > 0 && !place.isVariant ? outlivingVariants(route, lifetime) : lifetime, { body })
  }

  /** Ends the generation of a response that is not stored. Undefined leaves the key as it was, for the next request. */
  refuse(refusal: string, isOutOfRoom: boolean): Product | undefined {
    const { route, reply, status, place, previous, audience } = this
    if (refusal === 'redirect') return undefined
    const { set, appended } = changesBetween(this.shown, this.headers)
    const refused = { route, reply, refusal, status, handlers: Object.fromEntries([...set, ...appended]) }
    warnOf(refused)
    const reach = isOutOfRoom || (refusal === 'status' && audience.isOneUrl(status)) ? 'request' : reachOf(refused)
    if (reach !== 'everyone' && isServable(route, previous) && previous.value.head.status === status) return undefined
    if (reach === 'request' && mayPassLockOn(route, place.key, this.waited)) return undefined
    // Requests that run side by side would only void each other's writes.
    if (previous?.value.terms.isSignpost) return undefined
    return audience.withheld(previous?.value, audience.varyNames(this.headers, snapshot(reply)))
  }

  /** Ends the generation of a failure, with what the other requests for its variant fail with. */
  failure(status: number, thrown: Thrown | undefined): unknown {
    const { route, reply, audience } = this
    const error = sharedError(reply, status, thrown, route.settings.omitHeaders)
    audience.failedWith(error, audience.varyNames(this.headers, snapshot(reply)))
    return error
  }

  /** The old response, if the handler has answered its validators with a 304. */
  private get validated(): StoredResponse | undefined {
    return this.reply.statusCode === 304 && Object.keys(this.validators).length > 0 ? this.previous?.value : undefined
  }

  private age(): number {
    const { age, date } = this.headers
    return ageOf({ age, date: this.route.followsHeaders ? date : undefined }, this.askedAt, Date.now())
  }
}
