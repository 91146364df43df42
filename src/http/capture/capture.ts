/** Step 3: one run of a handler for the cache. */
import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { afterMicrotasks } from '../../base/after-microtasks'
import { merged } from '../../base/merged'
import type { Generation, Product, Result } from '../../cache/job'
import { sharesKey } from '../key/route-key'
import type { VariantKey } from '../key/variants'
import { addCacheStatus, forwarded, remaining } from '../protocol/cache-status'
import { type Fields, without } from '../protocol/fields'
import { Delivery } from '../replay/delivery'
import { applyChanges, restoreHeaders, snapshot } from '../replay/header-changes'
import { Replay } from '../replay/replay'
import { varyOnWriteHead } from '../replay/route-vary'
import type { Replayable, StoredResponse } from '../replay/stored-response'
import { tagsOf, ttlOf } from '../reply-choices'
import type { CachedRoute } from '../route/cached-route'
import { clientLeft, onceClosed } from '../tap/client'
import { forgetError, forgetStatus, showRequestAs } from '../tap/internals'
import { discard, isStream, paused, unwrap } from '../tap/payload'
import { hasMiddleware, type Observer, RUN_AGAIN, type Tap, tapOf } from '../tap/tap'
import { refusedProduct, sharedFailure, storedProduct } from '../verdict/product'
import { type Miss, type Seen, type Verdict, verdictOn } from '../verdict/verdict'
import { watchExits } from './exits'
import { hideHooksControl, replayableOf } from './handlers-head'
import { StreamReader } from './read-stream'
import { namesAnother, renew, validatorsOf } from './revalidation'

/** How the cache's `get` ended. Undefined if it failed. */
type Outcome = Result<StoredResponse> | undefined

/** A generation that the cache has asked a route for. */
export interface Task {
  readonly route: CachedRoute
  readonly generation: Generation<StoredResponse>
  readonly key: VariantKey
  /** What the route's `tags` callback named. */
  readonly tags: readonly string[]
  /** For how many milliseconds the request waited for other generations. */
  readonly waited: number
  /** Runs `work` as a part of the generation, for `nested` and `maxGenerations`. Undefined without those. */
  readonly inside: (<Returned>(work: () => Returned) => Returned) | undefined
}

/**
 * The response takes its usual way through Fastify, errors included, and is held twice. Before the `onSend` hooks, its head
 * and its body are read. After them, when it is known whether one set a cookie, it is stored.
 */
export class Capture implements Observer {
  /** What the generation ends with. */
  readonly product: Promise<Product | undefined>
  /** To be told how the cache's `get` ended. The response waits for that, to say whether it was stored. */
  conclude!: (outcome: Outcome) => void
  private readonly outcome: Promise<Outcome>
  /** Undefined once the generation is over. */
  private settle: ((product: Product | undefined | Promise<never>) => void) | undefined
  private readonly tap: Tap
  private readonly miss: Miss
  private readonly seen: Seen = { status: 0, headers: {}, body: 'unread' }
  /** The client's own method, and the reply's headers before the handler ran. */
  private readonly method: string
  private readonly before: Fields
  private readonly showHooksControl: (() => void) | undefined
  /** The conditions that the handler is shown in place of the client's. */
  private validators: Fields
  private renewedTags: readonly string[] = []
  private stage: 'handler' | 'hooks' | 'middleware' = 'handler'
  private taken: { readonly response: Replayable; readonly replay: Replay } | undefined
  private reader: StreamReader | undefined

  constructor(
    private readonly task: Task,
    private readonly reply: FastifyReply,
  ) {
    const { route, generation, key, waited } = task
    const { request } = reply
    const { previous } = generation
    this.product = new Promise((resolve) => {
      this.settle = resolve
    })
    this.outcome = new Promise((resolve) => {
      this.conclude = resolve
    })
    this.tap = tapOf(reply)
    this.method = request.method
    this.before = snapshot(reply)
    this.showHooksControl = route.settings.cacheControl ? hideHooksControl(reply) : undefined
    this.validators = route.followsHeaders ? validatorsOf(previous?.value) : {}
    this.miss = {
      route,
      request,
      selectors: { headers: { ...request.headers }, url: request.url, originalUrl: request.originalUrl },
      key,
      sharesKey: sharesKey(route, request),
      previous,
      found: this.showHooksControl ? snapshot(reply) : this.before,
      startedAt: Date.now(),
      waited,
    }
  }

  /** Runs the handler, and settles as that does. */
  run(handler: () => unknown): Promise<unknown> {
    const { tap, reply } = this
    const { route, inside } = this.task
    tap.observer = this
    // The handler does not see the client's conditions, so they are judged even for a response that is not stored.
    tap.finisher = new Delivery(reply)
    watchExits(tap, this, this.outcome, route.policy.leaseTime)
    this.showPlainGet(this.validators)
    if (!inside) return tap.run(handler)
    sendInside(reply, inside)
    return tap.run(() => inside(handler))
  }

  onError(error: unknown): void {
    this.seen.thrown = { error }
    // A handler that follows `request.signal` throws because its client left. That is nobody else's failure.
    if (clientLeft(this.reply)) this.abandon()
  }

  beforeHooks(payload: unknown): unknown {
    if (this.settle && this.stage === 'handler') return this.take(payload)
    // Either the generation is over, or a hook failed on the response and this is the error page.
    void this.exit('hook')
    return payload
  }

  afterHooks(sent: unknown): unknown {
    const isUnread = this.reply.request.dogpile.isBackground
    if (isUnread) discard(sent)
    const payload = isUnread ? null : sent
    return this.settle && this.taken ? this.judgeFinal(snapshot(this.reply)).then(() => payload) : payload
  }

  beforeWriteHead(values: unknown[]): void {
    this.showHooksControl?.()
    if (!this.tap.hasResponse) varyOnWriteHead(this.reply, this.task.route.addedVary, values)
  }

  afterWriteHead(): void {
    const { reply } = this
    if (!this.settle || this.stage !== 'middleware') return void this.exit('raw')
    // Once it has written them, HTTP/2 lists the status among the headers.
    this.judgeFinal(without(merged(snapshot(reply), reply.raw.getHeaders()), ':status')).catch(() => this.abandon())
  }

  /** The response leaves by a way that can't be stored. Resolves once the cache knows. */
  exit(way: string, status = this.reply.statusCode): Promise<unknown> {
    this.showHooksControl?.()
    if (!this.settle) return this.outcome
    Object.assign(this.seen, { status, exit: way })
    return this.endUnstored(verdictOn(this.miss, this.seen))
  }

  /** Ends the generation with no result, so that another request generates. */
  abandon(): void {
    void this.end(undefined)
  }

  /** Before the hooks. Resolves with the payload for them: the response as a hit would have it, if it may be stored. */
  private async take(sent: unknown): Promise<unknown> {
    const { reply, miss, seen } = this
    const { route } = miss
    this.stage = 'hooks'
    // The old response's validators were for the handler alone.
    this.showPlainGet({})
    let payload = await this.untilHeadIsFixed(sent)
    // Only a stream can follow a head that its source has written.
    if (!this.settle) return reply.raw.headersSent && payload instanceof Buffer ? Readable.from([payload]) : payload

    const old = reply.statusCode === 304 && Object.keys(this.validators).length > 0 ? miss.previous?.value : undefined
    if (old) {
      discard(payload)
      if (namesAnother(reply, this.before, old)) return this.startOver()
      payload = renew(reply, this.before, old, sent)
      this.renewedTags = old.terms.tags
      this.task.generation.renewsPrevious?.()
    }
    // RFC 9110 §6.6.1: a stored response keeps the time at which it arrived.
    if (route.followsHeaders && !reply.hasHeader('date')) reply.header('date', new Date().toUTCString())
    const verdict = this.judgeHead(payload)
    this.showHooksControl?.()
    if (route.settings.shared && [401, 403].includes(seen.status)) route.warnings.give('ACCESS_IN_HANDLER', route.url)
    if (verdict.kind !== 'store') return this.passOn(verdict, payload)

    const { response, omitted } = replayableOf(miss, seen, payload as Buffer | string | undefined)
    // An empty answer to a client that has left may only mean that the handler noticed.
    if (response.body.bytes.length === 0 && clientLeft(reply)) this.abandon()
    this.resetReply()
    this.taken = { response, replay: new Replay(route, reply, response) }
    if (omitted) applyChanges(reply, omitted)
    return (await this.taken.replay.payload()) ?? payload
  }

  /**
   * The head is read when Fastify would write it behind an async hook: once the promises that are ready have run, as in
   * `reply.send(page).code(403)`, and for a stream at its first chunk. A stream that may be stored is then read whole.
   */
  private async untilHeadIsFixed(sent: unknown): Promise<unknown> {
    const { reply, task } = this
    try {
      const held = paused(sent)
      await new Promise<void>(afterMicrotasks)
      const payload = unwrap(reply, held)
      if (!isStream(payload) || !this.settle) return payload
      const verdict = this.judgeHead(payload)
      if (verdict.kind !== 'refuse' || verdict.reason !== 'body') return payload
      this.reader = new StreamReader(task.route, task.key.current, reply)
      return await this.reader.read(payload, task.generation.signal)
    } catch (error) {
      // The error handler's page comes this way next. It must not inherit the headers of the page that broke.
      restoreHeaders(reply, this.before)
      Object.assign(this.seen, { body: 'broken', thrown: { error } })
      this.stage = 'handler'
      throw error
    }
  }

  private judgeHead(payload: unknown): Verdict {
    const { reply, seen } = this
    const isWhole = typeof payload === 'string' || payload instanceof Buffer || payload == null
    seen.status = reply.statusCode
    seen.headers = snapshot(reply)
    seen.ttl = ttlOf(reply)
    if (seen.body !== 'broken') seen.body = isWhole ? 'whole' : this.reader?.lackedRoom ? 'no-room' : 'unread'
    return verdictOn(this.miss, seen)
  }

  /** For a 304 that renews nothing: the handler runs again, without validators. */
  private startOver(): typeof RUN_AGAIN {
    const { reply } = this
    this.validators = {}
    this.stage = 'handler'
    restoreHeaders(reply, this.miss.found)
    forgetStatus(reply)
    return RUN_AGAIN
  }

  /** The payload of a response that is not stored. After a failure that is the old response's, if it may stand in. */
  private async passOn(verdict: Verdict, payload: unknown): Promise<unknown> {
    const { reply, seen } = this
    const outcome = await this.endUnstored(verdict)
    if (verdict.kind === 'fail' && (outcome?.outcome === 'stale' || outcome?.outcome === 'fresh')) {
      const now = Date.now()
      const status = `fwd=stale; fwd-status=${seen.status}${remaining(outcome.entry, now)}`
      discard(payload)
      this.resetReply()
      // To Fastify, a hook that gives undefined leaves the payload as it was: the error page.
      return (await Replay.of(this.task.route, reply, outcome, status, now).payload()) ?? ''
    }
    if (verdict.kind === 'fail') this.label('')
    if (this.method !== 'HEAD' || !isStream(payload)) return payload
    // The handler made it for a GET, and it may be endless.
    discard(payload)
    return Readable.from([])
  }

  /** After the hooks, and once more as the head is written if middleware may add to it. */
  private async judgeFinal(headers: Fields): Promise<unknown> {
    const { reply, miss, seen } = this
    const { route, generation } = this.task
    const { response, replay } = this.taken as NonNullable<Capture['taken']>
    seen.final = { response, headers }
    seen.ttl = ttlOf(reply)
    const verdict = verdictOn(miss, seen)
    if (verdict.kind !== 'store') {
      // Our tag covers the body as the handler made it, and a hook may have made it personal since.
      if (response.head.etag !== undefined && !reply.raw.headersSent) reply.removeHeader('etag')
      return this.endUnstored(verdict)
    }
    // A closing app waits only for handlers that have a client. Any other may have found its database closed.
    if (route.closing.aborted && clientLeft(reply)) return this.abandon()
    const named = route.settings.tagHeader ? [...route.policy.tags, ...this.task.tags] : []
    const tags = [...new Set([...named, ...this.renewedTags, ...tagsOf(reply)])]
    replay.addTagHeader(tags)
    if (this.stage === 'hooks' && hasMiddleware(reply)) return this.awaitWriteHead()

    generation.addTags(tags)
    replay.stateLifetime(seen.ttl, undefined)
    // From here the body counts as a local copy does.
    this.reader?.freeRoom()
    const outcome = await this.end(storedProduct(miss, seen, verdict, tags))
    if (outcome?.outcome !== 'generated') return this.label('')
    const { entry } = outcome
    entry?.value.body.adopt(response.body, (bytes) => route.cache.charge(entry, bytes))
    return this.label(outcome.stored ? '; stored' : '')
  }

  /** Middleware may yet add a cookie as the head is written, so the response goes out first and is stored then. */
  private awaitWriteHead(): void {
    this.stage = 'middleware'
    this.showOwnRequest()
    this.label('')
    onceClosed(this.reply, () => this.abandon())
  }

  private endUnstored(verdict: Verdict): Promise<Outcome> {
    const { reply, miss, seen } = this
    const sent = snapshot(reply)
    if (verdict.kind !== 'refuse')
      return this.end(clientLeft(reply) ? undefined : Promise.reject(sharedFailure(miss, seen, sent)))
    this.label(`; detail=${verdict.reason}`)
    return this.end(refusedProduct(miss, seen, verdict, sent))
  }

  /** The one way that the generation ends. Only the first call counts. */
  private end(product: Product | undefined | Promise<never>): Promise<Outcome> {
    this.showOwnRequest()
    this.settle?.(product)
    this.settle = undefined
    return this.outcome
  }

  /** Until the generation ends, the handler and the hooks see a plain GET, so that what they make will do for everyone. */
  private showPlainGet(conditions: Fields): void {
    showRequestAs(this.reply.request, this.task.route.headOnly ? 'HEAD' : 'GET', conditions)
  }

  private showOwnRequest(): void {
    showRequestAs(this.reply.request, this.method, this.miss.selectors.headers)
  }

  /** Takes the handler's headers and its error off the reply, for a replay to start from where a hit does. */
  private resetReply(): void {
    restoreHeaders(this.reply, this.before)
    if (this.seen.thrown) forgetError(this.reply)
  }

  private label(more: string): void {
    const { previous, key } = this.miss
    const hadOld = previous !== undefined && !previous.value.terms.isSignpost
    addCacheStatus(this.reply, forwarded(hadOld, key.isVariant) + more)
  }
}

/**
 * Fastify sends what a handler returns in the async context of the request. A stream or a `preSerialization` hook that reads
 * the cache would then be outside the generation, and wait for that one's own slot.
 */
function sendInside(reply: FastifyReply, inside: NonNullable<Task['inside']>): void {
  const { send } = reply
  function sendInGeneration(this: FastifyReply, payload?: unknown): FastifyReply {
    return inside(() => send.call(this, payload))
  }
  reply.send = sendInGeneration
}
