import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import type { Generation, Product, Result } from '../../cache/job'
import type { CachedRoute } from '../cached-route'
import { type Done, forgetError, type Tap, tapResponse } from '../fastify/internals'
import type { ResponsePlace } from '../place'
import { addCacheStatus, forwarded } from '../protocol/cache-status'
import type { Fields } from '../protocol/fields'
import { headersAmong } from '../response/head-arguments'
import { applyChanges, restoreHeaders } from '../response/header-changes'
import { asAskedFor } from '../response/not-modified'
import { replay } from '../response/replay'
import { varyOnWriteHead } from '../response/route-vary'
import { isStill, setCacheControl } from '../response/stated-lifetime'
import type { Replayable, StoredResponse } from '../response/stored-response'
import { Disguise } from './disguise'
import { Draft } from './draft'
import { type Exits, watchExits } from './exits'
import { hasFailed, type Thrown } from './failure'
import { clientLeft, HeldReply } from './held-reply'
import { discard, isStream, unwrap } from './payload'
import { lengthBounds, readStream } from './read-stream'
import { sendOutcome } from './send-outcome'
import { finishStandIn, replayStandIn } from './stand-in'
import { StreamRoom } from './stream-room'

/** How the cache's `get` ended. Undefined if it failed. */
type Outcome = Result<StoredResponse> | undefined

/**
 * One run of a handler for the cache. The response takes its usual way through Fastify, errors included, and is held
 * twice: before the `onSend` hooks, to take the body, and after them, when it is known whether one set a cookie.
 */
export class Recording implements Tap, Exits {
  readonly product: Promise<Product | undefined>
  readonly ended: Promise<Outcome>
  /** Told how `get` ended. */
  conclude!: (outcome: Outcome) => void
  private settle: ((product: Product | undefined | Promise<never>) => void) | undefined
  private readonly held: HeldReply
  private readonly draft: Draft
  private readonly disguise: Disguise
  private thrown: Thrown | undefined
  private response: Replayable | undefined
  private hasMiddleware: (() => boolean) | undefined
  private awaitsHeaders = false
  private isRepeated = false
  /** The status of the old response, once that stands in for a failure. */
  private standInStatus: number | undefined
  private room: StreamRoom | undefined

  constructor(
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly generation: Generation<StoredResponse>,
    private readonly place: ResponsePlace,
    waited: number,
    private readonly handler: () => unknown,
  ) {
    this.product = new Promise((resolve) => {
      this.settle = resolve
    })
    this.ended = new Promise((resolve) => {
      this.conclude = resolve
    })
    this.held = new HeldReply(reply)
    this.disguise = new Disguise(reply.request, route.headOnly ? 'HEAD' : 'GET')
    this.draft = new Draft(route, reply, generation, place, waited)
  }

  /** Settles as a handler's promise does. */
  async run(): Promise<unknown> {
    const { route, reply, held, handler } = this
    try {
      tapResponse(reply.request, this)
    } catch (error) {
      this.abandoned()
      throw error
    }
    this.hasMiddleware = watchExits(reply, held, route.policy.leaseTime, this)
    this.disguise.wear(this.draft.validators)
    const outcome = await held.outcomeOf(handler())
    return this.isRepeated ? reply : outcome
  }

  onError(error: unknown): void {
    this.thrown = { error }
    this.standInStatus = undefined
    // A handler that follows `request.signal` throws because its client left. That is nobody else's failure.
    if (clientLeft(this.reply)) this.abandoned()
  }

  beforeOnSend(payload: unknown, done: Done): void {
    if (this.settle && !this.held.begun) {
      // The old response's validators were for the handler alone.
      this.disguise.wear()
      if (this.draft.startsOver()) this.runAgain(payload)
      else this.held.hold(() => this.capture(payload), done)
      return
    }
    // Either the generation is over, or this is a second response: a hook failed on the first.
    void this.escaped('hook')
    done()
  }

  afterOnSend(payload: unknown, done: Done): void {
    const { route, reply, response, standInStatus } = this
    if (standInStatus !== undefined) finishStandIn(route, reply, standInStatus)
    if (response && this.settle) this.held.hold(() => this.store(response).then(() => asAskedFor(reply, payload)), done)
    else done(null, asAskedFor(reply, payload))
  }

  escaped(way: string, status = this.reply.statusCode): Promise<unknown> {
    const { settle, thrown } = this
    this.draft.showHooksControl?.()
    if (!settle) return this.ended
    return hasFailed(status, thrown) ? this.fail(status) : this.withhold(way)
  }

  writingHeaders(values: unknown[]): void {
    this.draft.showHooksControl?.()
    if (!this.held.begun) varyOnWriteHead(this.reply, this.route.addedVary, headersAmong(values))
  }

  headersWritten(): void {
    const { response, reply } = this
    if (!response || !this.awaitsHeaders || !this.settle) return void this.escaped('raw')
    this.store(response, reply.raw.getHeaders()).catch(() => this.abandoned())
  }

  abandoned(): void {
    void this.end(undefined)
  }

  /** The first response goes no further. */
  private runAgain(payload: unknown): void {
    discard(payload)
    this.isRepeated = true
    const outcome = Promise.resolve().then(() => this.held.outcomeOf(this.handler()))
    void sendOutcome(this.reply, outcome)
  }

  private async capture(original: unknown): Promise<unknown> {
    const { route, reply, draft, thrown } = this
    let payload: unknown
    try {
      payload = draft.take(unwrap(reply, original))
      let diverted = this.divert(payload)
      if (!diverted && isStream(payload)) {
        this.room = new StreamRoom(route.cache.maxValueBytes)
        const bounds = { isHeadOnly: route.headOnly, signal: this.generation.signal, room: this.room }
        payload = await readStream(payload, reply, { ...bounds, ...lengthBounds(route, this.place.key) })
        // Its source has written the head, and so ended the generation. Only a stream can follow that.
        if (reply.raw.headersSent) return isStream(payload) ? payload : Readable.from([payload])
        // The stream may have changed its head before its first chunk.
        payload = draft.take(payload)
        diverted = this.divert(payload)
      }
      draft.showHooksControl?.()
      if (diverted) return await diverted()
    } catch (error) {
      // The stream broke. The error handler must not inherit the headers of the page that it was to be.
      restoreHeaders(reply, draft.before)
      this.thrown = { error }
      const standIn = await this.standIn(500, undefined)
      if (standIn === undefined) throw error
      return standIn
    }
    this.response = draft.complete(payload)
    if (!this.response) return this.passOn('body', payload)
    // An empty answer to a client that has left may only mean that the handler noticed.
    if (this.response.body.bytes.length === 0 && clientLeft(reply)) this.abandoned()
    restoreHeaders(reply, draft.before)
    if (thrown) forgetError(reply)
    const replayed = replay(route, reply, this.response, () => {})
    if (draft.omitted) applyChanges(reply, draft.omitted)
    // Awaited even if it is no promise: a handler that sent through an async helper may add a header as that returns.
    return (await replayed) ?? payload
  }

  /** What to do instead, if the status and the headers rule out storing the response. */
  private divert(payload: unknown): (() => Promise<unknown>) | undefined {
    const { draft, thrown } = this
    const { statusCode } = this.reply
    if (hasFailed(statusCode, thrown) && (thrown || !draft.isStorableFailure()))
      return () => this.standIn(statusCode, payload)
    // What an error handler makes of an error is a page only if it is an error page.
    const refusal = thrown && statusCode < 400 ? 'error' : draft.earlyRefusal(isStream(payload))
    return refusal ? () => this.passOn(refusal, payload) : undefined
  }

  private async store(response: Replayable, written?: Fields): Promise<void> {
    const product = this.draft.product(response, written)
    if (typeof product === 'string') {
      // Our tag covers the body as the handler made it, and a hook may have made it personal since.
      if (response.head.etag !== undefined) this.reply.removeHeader('etag')
      return this.withhold(product)
    }
    if (!written && this.hasMiddleware?.()) return this.awaitHeaders()
    if (!written && isStill(this.reply, response.head.status))
      setCacheControl(this.reply, this.route.settings.cacheControl)
    // From here the body counts as a local copy does.
    this.room?.free()
    this.route.notes.refusals.delete(this.place.key)
    const outcome = await this.end(product)
    if (outcome?.outcome !== 'generated') return this.label(this.forwarded())
    const { entry } = outcome
    entry?.value.body.adopt(response.body, (bytes) => this.route.cache.charge(entry, bytes))
    this.label(this.forwarded() + (outcome.stored ? '; stored' : ''))
  }

  /** Middleware may yet add a cookie as the headers are written, so the response goes out first and is stored then. */
  private awaitHeaders(): void {
    this.awaitsHeaders = true
    this.disguise.takeOff()
    this.label(this.forwarded())
    if (clientLeft(this.reply)) this.abandoned()
    else this.reply.raw.once('close', () => this.abandoned())
  }

  private async passOn(refusal: string, payload: unknown): Promise<unknown> {
    await this.withhold(refusal)
    if (this.reply.request.method !== 'HEAD' || !isStream(payload)) return payload
    // The handler made it for a GET, and it may be endless.
    discard(payload)
    return Readable.from([])
  }

  /** Fails the generation. Resolves with the old response's payload if it may stand in, else with `payload`. */
  private async standIn(status: number, payload: unknown): Promise<unknown> {
    const { route, reply } = this
    const outcome = await this.fail(status)
    if (outcome?.outcome !== 'stale' && outcome?.outcome !== 'fresh') {
      this.label(this.forwarded())
      return payload
    }
    discard(payload)
    restoreHeaders(reply, this.draft.before)
    forgetError(reply)
    this.standInStatus = outcome.entry.value.head.status
    return replayStandIn(route, reply, outcome.entry, status)
  }

  private async withhold(refusal: string): Promise<void> {
    const product = this.draft.refuse(refusal, this.room?.ranOut ?? false)
    this.label(`${this.forwarded()}; detail=${refusal}`)
    await this.end(product)
  }

  private fail(status: number): Promise<Outcome> {
    if (!this.settle || clientLeft(this.reply)) return this.end(undefined)
    return this.end(Promise.reject(this.draft.failure(status, this.thrown)))
  }

  /** The one way that a generation ends. Only the first call counts. Until then, hooks too see a plain GET. */
  private end(product: Product | undefined | Promise<never>): Promise<Outcome> {
    this.disguise.takeOff()
    this.settle?.(product)
    this.settle = undefined
    return this.ended
  }

  private forwarded(): string {
    return forwarded(this.draft.hadOld, this.place.isVariant)
  }

  private label(parameters: string): void {
    addCacheStatus(this.reply, parameters)
  }
}
