import type { FastifyReply, FastifyRequest } from 'fastify'
import { detached } from '../base/detached'
import type { Subject } from '../cache/events'
import type { Entry, Generation, Job, Product, Result } from '../cache/job'
import { type Policy, tagList } from '../cache/policy'
import { BackgroundRun, policyFor } from './background/background-run'
import type { CachedRoute } from './cached-route'
import { answeredElsewhere, clientLeft } from './generation/held-reply'
import { Recording } from './generation/recording'
import { sendInside } from './generation/send-outcome'
import { isServable } from './generation/sparing'
import { ResponsePlace } from './place'
import { describeResult, setAge, setCacheStatus } from './protocol/cache-status'
import { groupsOf } from './request/groups'
import { sharesKey } from './request/route-key'
import { THE_URL } from './request/variant'
import { hasOnSendHooks } from './response/not-modified'
import { canAnswerRange } from './response/part'
import { replay } from './response/replay'
import { forSend } from './response/send-text'
import { stateLifetimeLast } from './response/stated-lifetime'
import { isRedirect, StoredResponse } from './response/stored-response'

/** One request to a cached route, as the cache sees it. */
export class Lookup implements Job<StoredResponse> {
  key: string
  readonly policy: Policy
  readonly subject: Subject
  readonly answersTogether = true
  readonly overhead = 550
  /** With `background`, `reply.request` may become a copy. */
  private readonly request: FastifyRequest
  private readonly place: ResponsePlace
  /** An entry was fetched or made for this request. */
  private hasOpened = false
  private waitingSince: number | undefined
  private recording: Recording | undefined
  private background: BackgroundRun | undefined
  /** The old response, once the handler has been started in the background. */
  private previous: Entry<StoredResponse> | undefined
  /** Resolves when a generation is over that the cache has stopped waiting for. */
  private attemptEnded: Promise<unknown> | undefined
  private answer: ((payload: unknown) => void) | undefined

  constructor(
    urlKey: string,
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly handler: (reply?: FastifyReply) => unknown,
  ) {
    this.request = reply.request
    this.place = new ResponsePlace(route, reply.request, urlKey)
    this.key = this.place.key
    this.policy = policyFor(route, reply)
    this.subject = route.subject
  }

  /** Settles as a handler's promise does. Once the handler has been called with this reply, only it answers the request. */
  respond(): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.answer = resolve
      this.route.cache.get(this).then(
        (result) => {
          if (this.place.isVariant) this.updateNotes()
          if (this.recording) return this.conclude(this.recording, result)
          try {
            resolve(this.serve(this.background ? this.forClient(this.background, result) : result))
          } catch (error) {
            reject(error)
          }
        },
        (error: unknown) => {
          if (this.recording) return this.recording.conclude(undefined)
          if (!this.background && this.place.movesPast(error)) {
            this.key = this.place.key
            return resolve(this.respond())
          }
          this.background?.client.answering()
          reject(error)
        },
      )
    })
  }

  /** Answers from a fresh entry, or else by `otherwise`. */
  async respondIfFresh(otherwise: () => unknown): Promise<unknown> {
    const { route, reply } = this
    const entry = await route.cache.peek(this)
    if (!entry || entry.staleAt <= Date.now() || !canAnswerRange(route, reply, entry.value)) {
      return answeredElsewhere(reply) ? reply : otherwise()
    }
    route.cache.events.hit.emit(this.subject)
    return this.serve({ outcome: 'fresh', entry })
  }

  tags(): readonly string[] {
    const { tags } = this.route.settings
    return typeof tags === 'function' ? tagList(tags(this.request), 'config.cache.tags()') : []
  }

  groups(): readonly string[] {
    return groupsOf(this.route, this.request)
  }

  open(body: Buffer, mayBeKept: boolean): StoredResponse {
    const { route, reply } = this
    const response = new StoredResponse(mayBeKept ? detached(body) : body)
    const { vary, isSignpost } = response.terms
    // The first release stored these. One that `/list?utm=x` made would send `/list` to itself.
    if (isRedirect(response.head.status) && !vary.includes(THE_URL) && sharesKey(route, reply.request)) {
      throw new Error('It is a redirect, and does not say which URL made it')
    }
    if (!isSignpost) route.warnings.stored(route.url)
    this.hasOpened = true
    return response
  }

  elsewhere(response: StoredResponse): string | undefined {
    return this.place.after(response)
  }

  onWait(): void {
    this.waitingSince ??= performance.now()
  }

  onBackground(ended: Promise<unknown>): void {
    this.attemptEnded = ended
    if (!this.recording) this.prepareBackground()
    this.background?.client.answering()
  }

  generate(generation: Generation<StoredResponse>): Promise<Product | undefined> {
    const { route, reply } = this
    const waited = this.waitingSince === undefined ? 0 : performance.now() - this.waitingSince
    // With a duration, the client may have to be answered while the handler runs.
    if (this.policy.background && isServable(route, generation.previous)) this.prepareBackground()
    if (this.background) {
      this.previous = generation.previous
      return this.background.generate(generation, this.place, waited)
    }
    if (this.attemptEnded || clientLeft(reply) || answeredElsewhere(reply)) return Promise.resolve(undefined)
    if (route.cache.followsCalls) sendInside(route.cache, reply)
    this.recording = new Recording(route, reply, generation, this.place, waited, this.handler)
    this.answer?.(this.recording.run())
    return this.recording.product
  }

  private prepareBackground(): void {
    const { route, reply } = this
    // The address and the scheme of a client that has left can no longer be read.
    if (!clientLeft(reply) && !answeredElsewhere(reply))
      this.background ??= new BackgroundRun(route, reply, this.handler)
  }

  /** The cache may take the old response for servable where its stored headers don't show that, and stop waiting. */
  private conclude(recording: Recording, result: Result<StoredResponse>): void {
    if (this.attemptEnded) void this.attemptEnded.then(() => recording.conclude(result))
    else recording.conclude(result)
  }

  /** A response that the handler made in time, but that may not be stored, went to the twin. The client gets the old one. */
  private forClient(background: BackgroundRun, result: Result<StoredResponse>): Result<StoredResponse> {
    const { previous } = this
    background.client.answering()
    const isRefused = !result.entry || result.entry.value.terms.isSignpost
    return isRefused && previous ? { outcome: 'stale', entry: previous } : result
  }

  /**
   * Reads the URL's key behind the request's back: once for a new variant, and again at each of its generations. Else,
   * after an eviction, a process without the note stores this variant under the URL's key, and both go on generating it.
   */
  private updateNotes(): void {
    const { place, policy, subject } = this
    if (place.wasNoted ? !this.recording && !this.background : !this.hasOpened) return
    const look: Job<StoredResponse> = {
      key: place.urlKey,
      policy,
      subject,
      overhead: this.overhead,
      open: (body, mayBeKept) => this.open(body, mayBeKept),
      elsewhere: (first) => void place.note(first),
      generate: async () => undefined,
    }
    // It rejects only once the app has closed.
    this.route.cache.peek(look).catch(() => {})
  }

  private serve(result: Result<StoredResponse>): unknown {
    const { route, reply } = this
    const entry: Entry<StoredResponse> | undefined = result.entry
    if (!entry || answeredElsewhere(reply)) return reply
    const { value } = entry
    const now = Date.now()
    const payload = replay(route, reply, value, (bytes) => route.cache.charge(entry, bytes))
    setAge(reply, entry, now, value.terms.age)
    if (!route.followsHeaders) stateLifetimeLast(reply, route.settings.cacheControl, hasOnSendHooks(route, reply))
    setCacheStatus(reply, describeResult(result, now, this.place.isVariant), value.upstreamStatus)
    return forSend(reply, value, payload)
  }
}
