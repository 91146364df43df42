import type { FastifyReply, FastifyRequest } from 'fastify'
import { detached } from '../base/detached'
import type { Subject } from '../cache/events'
import type { Entry, Generation, Job, Product, Result } from '../cache/job'
import { type Policy, tagList } from '../cache/policy'
import { Refresh } from './background/refresh'
import { Capture, type Task } from './capture/capture'
import { groupsOf } from './key/groups'
import { sharesKey } from './key/route-key'
import { THE_URL, VariantKey } from './key/variants'
import { describeResult } from './protocol/cache-status'
import { canAnswerRange, Replay } from './replay/replay'
import { isRedirect, StoredResponse } from './replay/stored-response'
import type { CachedRoute } from './route/cached-route'
import { answeredElsewhere, clientLeft, sendToNobody } from './tap/client'
import { contextOf } from './tap/internals'
import { isServable } from './verdict/lifetime'

/**
 * One request to a cached route, as a job for the cache. A hit is replayed. On a miss the cache calls `generate`, which
 * captures this request's own response, or with `background` sends a refresh.
 */
export class Lookup implements Job<StoredResponse> {
  key: string
  readonly policy: Policy
  readonly subject: Subject
  readonly answersTogether = true
  readonly overhead = 550
  private readonly variantKey: VariantKey
  /** An entry was fetched or made for this request. */
  private hasOpened = false
  private ownTags: readonly string[] | undefined
  private waitingSince: number | undefined
  private capture: Capture | undefined
  private refresh: Refresh | undefined
  /** The old response, once a refresh has been sent. */
  private previous: Entry<StoredResponse> | undefined
  /** Resolves when a generation is over that the cache has stopped waiting for. */
  private attemptEnded: Promise<unknown> | undefined
  private answer: ((payload: unknown) => void) | undefined

  constructor(
    urlKey: string,
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly handler: () => unknown,
  ) {
    this.variantKey = new VariantKey(route, reply.request, urlKey)
    this.key = this.variantKey.current
    this.policy = policyFor(route, reply.request, urlKey)
    this.subject = route.subject
  }

  /** Settles as a handler's promise does. Once the handler has been called with this reply, only it answers the request. */
  respond(): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.answer = resolve
      this.route.cache.get(this).then(
        (result) => {
          if (this.variantKey.isVariant) this.updateNotes()
          if (this.capture) return this.conclude(this.capture, result)
          try {
            resolve(this.serve(result))
          } catch (error) {
            reject(error)
          }
        },
        (error: unknown) => {
          if (this.capture) return this.capture.conclude(undefined)
          if (this.refresh || !this.variantKey.movesPast(error)) return reject(error)
          this.key = this.variantKey.current
          resolve(this.respond())
        },
      )
    })
  }

  /** Answers from a fresh entry, or else by `otherwise`. */
  async respondIfFresh(otherwise: () => unknown): Promise<unknown> {
    const { route, reply } = this
    const entry = await route.cache.peek(this)
    if (entry && entry.staleAt > Date.now() && canAnswerRange(route, reply, entry.value)) {
      route.cache.events.hit.emit(this.subject)
      return this.serve({ outcome: 'fresh', entry })
    }
    const returned = answeredElsewhere(reply) ? undefined : otherwise()
    // A handler that returns nothing sends later, and Fastify must not take the end of this promise for its answer.
    return returned === undefined ? reply : returned
  }

  tags(): readonly string[] {
    const { tags } = this.route.settings
    if (typeof tags === 'function') this.ownTags ??= tagList(tags(this.reply.request), 'config.cache.tags()')
    return this.ownTags ?? []
  }

  groups(): readonly string[] {
    return groupsOf(this.route, this.reply.request)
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
    return this.variantKey.after(response)
  }

  onWait(): void {
    this.waitingSince ??= performance.now()
  }

  onBackground(ended: Promise<unknown>): void {
    this.attemptEnded = ended
    if (!this.capture) this.prepareRefresh()
  }

  generate(generation: Generation<StoredResponse>): Promise<Product | undefined> {
    const { route, reply, variantKey } = this
    // With a duration, the client may have to be answered while the handler runs.
    if (this.policy.background && isServable(route, generation.previous)) this.prepareRefresh()
    if (this.refresh) {
      this.previous = generation.previous
      return this.refresh.generate(this.taskFor(generation))
    }
    if (this.attemptEnded || clientLeft(reply) || answeredElsewhere(reply)) return Promise.resolve(undefined)
    if (route.policy.background !== false) route.notes.foreground.delete(variantKey.urlKey)
    this.capture = new Capture(this.taskFor(generation), reply)
    this.answer?.(this.capture.run(this.handler))
    return this.capture.product
  }

  private taskFor(generation: Generation<StoredResponse>): Task {
    const { route, waitingSince } = this
    const waited = waitingSince === undefined ? 0 : performance.now() - waitingSince
    return { route, generation, key: this.variantKey, tags: this.tags(), waited, inside: route.cache.bindScope() }
  }

  private prepareRefresh(): void {
    const { reply } = this
    // The address and the scheme of a client that has left can no longer be read.
    if (!clientLeft(reply) && !answeredElsewhere(reply)) this.refresh ??= new Refresh(reply.request)
  }

  /** The cache may take the old response for servable where its stored headers don't show that, and stop waiting. */
  private conclude(capture: Capture, result: Result<StoredResponse>): void {
    if (this.attemptEnded) void this.attemptEnded.then(() => capture.conclude(result))
    else capture.conclude(result)
  }

  /**
   * Reads the URL's key without the request waiting for it: once for a new variant, and again at each of its generations.
   * Else, after an eviction, a process without the note stores this variant under the URL's key, and both generate it.
   */
  private updateNotes(): void {
    const { variantKey, policy, subject } = this
    if (variantKey.wasNoted ? !this.capture && !this.refresh : !this.hasOpened) return
    const look: Job<StoredResponse> = {
      key: variantKey.urlKey,
      policy,
      subject,
      overhead: this.overhead,
      open: (body, mayBeKept) => this.open(body, mayBeKept),
      elsewhere: (first) => void variantKey.note(first),
      generate: async () => undefined,
    }
    // It rejects only once the app has closed.
    this.route.cache.peek(look).catch(() => {})
  }

  private serve(result: Result<StoredResponse>): unknown {
    const { route, reply, previous } = this
    if (answeredElsewhere(reply)) return reply
    const { entry } = result
    // The refresh ended in time, but with nothing that may be shared. The client gets the old response.
    if (previous && (!entry || entry.value.terms.isSignpost) && entry !== previous)
      return this.serve({ outcome: 'stale', entry: previous })
    if (!entry) return sendToNobody(reply)
    const now = Date.now()
    const status = describeResult(result, now, this.variantKey.isVariant)
    return Replay.of(route, reply, { entry, outcome: result.outcome }, status, now).send()
  }
}

/** The route's policy, without `background` for a request whose own handler has to regenerate. */
function policyFor({ policy, notes }: CachedRoute, request: FastifyRequest, urlKey: string): Policy {
  if (policy.background === false) return policy
  // The client would get Fastify's 503 before it got the old response.
  const outlastsTimeout = policy.background >= (contextOf(request).handlerTimeout || Infinity)
  const wasRefused = notes.foreground.size > 0 && notes.foreground.has(urlKey)
  return outlastsTimeout || wasRefused ? { ...policy, background: false } : policy
}
