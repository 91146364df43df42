import { Readable } from 'node:stream'
import type { FastifyReply } from 'fastify'
import { afterMicrotasks } from '../../base/after-microtasks'
import { merged } from '../../base/merged'
import type { Product, Result } from '../../cache/job'
import { sharesKey } from '../key/route-key'
import { addCacheStatus, bypassed, forwarded, remaining, storedOrWhyNot } from '../protocol/cache-status'
import { areSame, type Fields, without } from '../protocol/fields'
import { Delivery } from '../replay/delivery'
import { applyChanges, restoreHeaders, snapshot } from '../replay/header-changes'
import { Replay } from '../replay/replay'
import { hookCount, varyOnWriteHead } from '../replay/route-vary'
import type { Replayable, StoredResponse } from '../replay/stored-response'
import { tagsOf, ttlOf } from '../reply-choices'
import { infoOf, noteInfo } from '../request-info'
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
import { asPartOf, type Task } from './task'

/** How the cache's `get` ended. Undefined if it failed, or if no client needs to know. */
type CacheResult = Result<StoredResponse> | undefined

const NOT_STORED = { entry: undefined, stored: false, reason: undefined }

/**
 * One run of a handler for the cache. The response takes its usual way through Fastify, errors included, and is held twice.
 *
 * 1. `Lookup.generate` calls `run`, and hands `product` to the cache.
 * 2. Before the `onSend` hooks, `captureBeforeHooks` reads the response, and replays it if it may be stored.
 * 3. After them, when it is known whether one set a cookie, `storeIfAllowed` resolves `product`.
 * 4. The cache stores that, and `Lookup` calls `reportResult`. The response then goes out, with its `Cache-Status`.
 */
export class Capture implements Observer {
  /** What the generation ends with. */
  readonly product: Promise<Product | undefined>
  reportResult!: (result: CacheResult) => void
  private readonly cacheResult: Promise<CacheResult>
  private resolveProduct!: (product: Product | undefined | Promise<never>) => void
  /**
   * - `handler`: no response yet. It is this again if the handler runs once more, or an error page replaces a broken stream.
   * - `hooks`: the response is being read, or is in its `onSend` hooks.
   * - `middleware`: it has passed them, and is stored when its head is written.
   * - `ended`: the generation is over, though the response may not be.
   */
  private stage: 'handler' | 'hooks' | 'middleware' | 'ended' = 'handler'
  private readonly tap: Tap
  private readonly miss: Miss
  private readonly seen: Seen = { status: 0, headers: {}, body: 'unread' }
  private readonly clientsMethod: string
  /** The reply's headers before the handler ran. */
  private readonly hooksHeaders: Fields
  private readonly hasHooks: boolean
  private readonly showHooksControl: (() => void) | undefined
  /** The conditions that the handler is shown in place of the client's. */
  private validators: Fields
  private renewedTags: readonly string[] = []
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
      this.resolveProduct = resolve
    })
    this.cacheResult = new Promise((resolve) => {
      this.reportResult = resolve
    })
    this.hasHooks = hookCount(reply, route.addedVary) > 0
    this.tap = tapOf(reply)
    this.clientsMethod = request.method
    this.hooksHeaders = snapshot(reply)
    this.showHooksControl = route.settings.cacheControl ? hideHooksControl(reply) : undefined
    this.validators = route.followsHeaders ? validatorsOf(previous?.value) : {}
    this.miss = {
      route,
      request,
      selectors: { headers: { ...request.headers }, url: request.url, originalUrl: request.originalUrl },
      key,
      sharesKey: sharesKey(route, request),
      previous,
      headersBefore: this.showHooksControl ? snapshot(reply) : this.hooksHeaders,
      startedAt: Date.now(),
      isBypass: generation.bypass !== undefined,
      waited,
    }
  }

  /** The status that the handler answered with. */
  get status(): number {
    return this.seen.status
  }

  private get hasEnded(): boolean {
    return this.stage === 'ended'
  }

  /** Runs the handler, and settles as that does. */
  run(handler: () => unknown): Promise<unknown> {
    const { tap, reply } = this
    const { route, generation } = this.task
    tap.observer = this
    // The handler does not see the client's conditions, so they are judged even for a response that is not stored.
    tap.finisher = new Delivery(reply)
    watchExits(tap, this, this.cacheResult, route.policy.leaseTime)
    this.showPlainGet(this.validators)
    if (generation.recentlyInvalidated) noteInfo(reply.request.raw, 'recentlyInvalidated')
    return tap.run(asPartOf(this.task, reply, handler))
  }

  onError(error: unknown): void {
    this.seen.thrown = { error }
    // A handler that follows `request.signal` throws because its client left. That is nobody else's failure.
    if (clientLeft(this.reply)) this.abandon()
  }

  beforeHooks(payload: unknown): unknown {
    if (this.stage === 'handler') return this.captureBeforeHooks(payload)
    // Either the generation is over, or a hook failed on the response and this is the error page.
    void this.exit('hook')
    return payload
  }

  afterHooks(sent: unknown): unknown {
    const { isBackground } = infoOf(this.reply.request.raw)
    if (isBackground) discard(sent)
    const payload = isBackground ? null : sent
    return !this.hasEnded && this.taken ? this.storeIfAllowed(snapshot(this.reply)).then(() => payload) : payload
  }

  beforeWriteHead(values: unknown[]): void {
    this.showHooksControl?.()
    if (!this.tap.hasResponse) varyOnWriteHead(this.reply, this.task.route.addedVary, values)
  }

  afterWriteHead(): void {
    const { reply } = this
    if (this.stage !== 'middleware') return void this.exit('raw')
    // Once it has written them, HTTP/2 lists the status among the headers.
    this.storeIfAllowed(without(merged(snapshot(reply), reply.raw.getHeaders()), ':status')).catch(() => this.abandon())
  }

  /** The response leaves by a way that can't be stored. Resolves once the cache knows. */
  exit(way: string, status = this.reply.statusCode): Promise<unknown> {
    this.showHooksControl?.()
    if (this.hasEnded) return this.cacheResult
    Object.assign(this.seen, { status, exit: way })
    return this.endUnstored(verdictOn(this.miss, this.seen))
  }

  /** Ends the generation with no result, so that another request generates. */
  abandon(): void {
    void this.end(undefined)
  }

  /** Before the hooks. Resolves with the payload for them: the response as a hit would have it, if it may be stored. */
  private async captureBeforeHooks(sent: unknown): Promise<unknown> {
    const { reply, miss, seen } = this
    const { route } = miss
    this.stage = 'hooks'
    // The old response's validators were for the handler alone.
    this.showPlainGet({})
    let payload = await this.untilHeadIsFixed(sent)
    // Only a stream can follow a head that its source has written.
    if (this.hasEnded) return reply.raw.headersSent && payload instanceof Buffer ? Readable.from([payload]) : payload

    const old = reply.statusCode === 304 && Object.keys(this.validators).length > 0 ? miss.previous?.value : undefined
    if (old) {
      discard(payload)
      if (namesAnother(reply, this.hooksHeaders, old)) return this.startOver()
      payload = renew(reply, this.hooksHeaders, old, sent)
      this.renewedTags = old.terms.tags
      this.task.generation.renewsPrevious?.()
    }
    // RFC 9110 §6.6.1: a stored response keeps the time at which it arrived.
    if (route.followsHeaders && !reply.hasHeader('date')) reply.header('date', new Date().toUTCString())
    const verdict = this.judgeHead(payload)
    this.showHooksControl?.()
    if (route.settings.shared && [401, 403].includes(seen.status)) route.warnings.give('ACCESS_IN_HANDLER', route.url)
    if (verdict.kind !== 'store') return this.unstoredOrStale(verdict, payload)

    const { response, omitted } = replayableOf(miss, seen, payload as Buffer | string | undefined)
    // An empty answer to a client that has left may only mean that the handler noticed.
    if (response.body.bytes.length === 0 && clientLeft(reply)) this.abandon()
    this.resetReply()
    this.taken = { response, replay: new Replay(route, reply, response) }
    if (omitted) applyChanges(reply, omitted)
    return (await this.taken.replay.preparePayload()) ?? payload
  }

  /**
   * The head is read when Fastify would write it behind an async hook: once the promises that are ready have run, as in
   * `reply.send(page).code(403)`, and for a stream at its first chunk. A stream that may be stored is then read whole.
   */
  private async untilHeadIsFixed(sent: unknown): Promise<unknown> {
    const { reply, task } = this
    try {
      const held = paused(sent)
      const atSend = { status: reply.statusCode, headers: snapshot(reply) }
      await new Promise<void>(afterMicrotasks)
      this.undoLateChange(atSend, isStream(held))
      const payload = unwrap(reply, held)
      if (!isStream(payload) || this.hasEnded) return payload
      const verdict = this.judgeHead(payload)
      if (verdict.kind !== 'refuse' || verdict.reason !== 'body') return payload
      this.reader = new StreamReader(task.route, task.key.current, reply)
      return await this.reader.read(payload, task.generation.signal)
    } catch (error) {
      // The error handler's page comes this way next. It must not inherit the headers of the page that broke.
      restoreHeaders(reply, this.hooksHeaders)
      Object.assign(this.seen, { body: 'broken', thrown: { error } })
      if (!this.hasEnded) this.stage = 'handler'
      throw error
    }
  }

  /**
   * A handler that lacks a `return` goes on to set the head of its next response, such as a public 200 after a private page.
   * That is undone, unless it is stricter than the head `atSend` or Fastify would have sent it.
   */
  private undoLateChange(atSend: Pick<Seen, 'status' | 'headers'>, isStreamed: boolean): void {
    const { reply, miss } = this
    const late = { status: reply.statusCode, headers: snapshot(reply) }
    if (this.hasEnded || (late.status === atSend.status && areSame(late.headers, atSend.headers))) return
    const isStorable = (head: typeof late): boolean => verdictOn(miss, { ...head, body: 'whole' }).kind === 'store'
    if (isStorable(atSend) ? this.hasHooks || isStreamed || !isStorable(late) : !isStorable(late)) return
    restoreHeaders(reply.code(atSend.status), atSend.headers)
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
    restoreHeaders(reply, this.miss.headersBefore)
    forgetStatus(reply)
    return RUN_AGAIN
  }

  /** The payload of a response that is not stored. After a failure that is the old response's, if it may stand in. */
  private async unstoredOrStale(verdict: Verdict, payload: unknown): Promise<unknown> {
    const { reply, seen } = this
    const result = await this.endUnstored(verdict)
    if (verdict.kind === 'fail' && (result?.outcome === 'stale' || result?.outcome === 'fresh')) {
      const now = Date.now()
      const status = `fwd=stale; fwd-status=${seen.status}${remaining(result.entry, now)}`
      discard(payload)
      this.resetReply()
      // To Fastify, a hook that gives undefined leaves the payload as it was: the error page.
      return (await Replay.of(this.task.route, reply, result, status, now).preparePayload()) ?? ''
    }
    if (verdict.kind === 'fail') this.addStatus('')
    if (this.clientsMethod !== 'HEAD' || !isStream(payload)) return payload
    // The handler made it for a GET, and it may be endless.
    discard(payload)
    return Readable.from([])
  }

  /** After the hooks, and once more as the head is written if middleware may add to it. */
  private async storeIfAllowed(headers: Fields): Promise<unknown> {
    const { reply, miss, seen } = this
    const { route, generation } = this.task
    const { response, replay } = this.taken as NonNullable<Capture['taken']>
    seen.final = { response, status: reply.statusCode, headers }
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

    generation.addTags(this.task.tags.length > 0 ? [...this.task.tags, ...tags] : tags)
    // From here the body counts as a local copy does.
    this.reader?.freeRoom()
    const result = await this.end(storedProduct(miss, seen, verdict, tags))
    const { entry, stored, reason } = result?.outcome === 'generated' ? result : NOT_STORED
    entry?.value.body.adopt(response.body, (bytes) => route.cache.charge(entry, bytes))
    // A response that an invalidation has overtaken is as old to a CDN as a stale one.
    replay.stateLifetime(seen.ttl, entry?.wasOvertaken === true)
    return this.addStatus(storedOrWhyNot({ stored, reason }))
  }

  /** Middleware may yet add a cookie as the head is written, so the response goes out first, without `cacheControl`. */
  private awaitWriteHead(): void {
    this.stage = 'middleware'
    this.showOwnRequest()
    this.addStatus('')
    onceClosed(this.reply, () => this.abandon())
  }

  private endUnstored(verdict: Verdict): Promise<CacheResult> {
    const { reply, miss, seen } = this
    const sent = snapshot(reply)
    if (verdict.kind !== 'refuse')
      return this.end(clientLeft(reply) ? undefined : Promise.reject(sharedFailure(miss, seen, sent)))
    this.task.generation.refusal = verdict.reason
    this.addStatus(`; detail=${verdict.reason}`)
    return this.end(refusedProduct(miss, seen, verdict, sent))
  }

  /** The one way that the generation ends. Only the first call counts. */
  private end(product: Product | undefined | Promise<never>): Promise<CacheResult> {
    this.showOwnRequest()
    if (!this.hasEnded) this.resolveProduct(product)
    this.stage = 'ended'
    return this.cacheResult
  }

  /** Until the generation ends, the handler and the hooks see a plain GET, so that what they make will do for everyone. */
  private showPlainGet(conditions: Fields): void {
    showRequestAs(this.reply.request, this.task.route.headOnly ? 'HEAD' : 'GET', conditions)
  }

  private showOwnRequest(): void {
    showRequestAs(this.reply.request, this.clientsMethod, this.miss.selectors.headers)
  }

  /** Takes the handler's headers and its error off the reply, for a replay to start from where a hit does. */
  private resetReply(): void {
    restoreHeaders(this.reply, this.hooksHeaders)
    if (this.seen.thrown) forgetError(this.reply)
  }

  private addStatus(more: string): void {
    const { previous, key } = this.miss
    const hadOld = previous !== undefined && !previous.value.terms.isSignpost
    const { bypass } = this.task.generation
    addCacheStatus(this.reply, bypass ? bypassed(bypass) : forwarded(hadOld, key.isVariant) + more)
  }
}
