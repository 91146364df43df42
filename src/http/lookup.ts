import type { FastifyReply, FastifyRequest } from 'fastify'
import { listOf, text } from '../base/check'
import { detached } from '../base/detached'
import type { Subject } from '../cache/events'
import type { Entry, Generation, Job, Product, Result } from '../cache/job'
import { MAX_TAGS, type Policy } from '../cache/policy'
import { canRefresh, Refresh } from './background/refresh'
import { Capture } from './capture/capture'
import type { Task } from './capture/task'
import { groupsOf } from './key/groups'
import { countedUrl, sharesKey } from './key/route-key'
import { THE_URL, VariantKey } from './key/variants'
import { describeResult } from './protocol/cache-status'
import { canAnswerRange, Replay } from './replay/replay'
import { isRedirect, StoredResponse } from './replay/stored-response'
import type { CachedRoute } from './route/cached-route'
import { answeredElsewhere, clientLeft, runUnlessAnswered, sendToNobody } from './tap/client'
import { contextOf } from './tap/internals'
import { differenceBetween } from './verdict/difference'

const LONGEST_URL = 500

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
  private namedTags: readonly string[] | undefined
  private waitingSince: number | undefined
  /** At most one of these two is set: its own handler has been called, or a refresh is ready to be sent. */
  private capture: Capture | undefined
  private refresh: Refresh | undefined
  /** The old response, once a refresh has been sent. */
  private previous: Entry<StoredResponse> | undefined
  /** Resolves the promise of `respond`. */
  private resolveRequest: ((payload: unknown) => void) | undefined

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
      this.resolveRequest = resolve
      this.route.cache.get(this).then(
        (result) => {
          if (this.variantKey.isVariant) this.updateNotes()
          if (this.capture) return this.capture.reportResult(result)
          try {
            resolve(this.serve(result))
          } catch (error) {
            reject(error)
          }
        },
        (error: unknown) => {
          if (this.capture) return this.capture.reportResult(undefined)
          if (this.refresh || !this.variantKey.advancePastFailure(error)) return reject(error)
          this.key = this.variantKey.current
          resolve(this.respond())
        },
      )
    })
  }

  /** Answers from a fresh entry, or else by `otherwise`. */
  async respondIfFresh(otherwise: () => unknown): Promise<unknown> {
    const { route, reply } = this
    const entry = route.cache.verifyRate(this.policy) === 1 ? undefined : await route.cache.peek(this)
    if (entry && entry.staleAt > Date.now() && canAnswerRange(route, reply, entry.value)) {
      route.cache.events.hit.emit(this.subject)
      return this.serve({ outcome: 'fresh', entry })
    }
    return runUnlessAnswered(reply, otherwise)
  }

  /** With too many, none is named now. They are added to the generation, which is then not stored. */
  tags(): readonly string[] {
    const tags = this.ownTags()
    return tags.length + this.policy.tags.length > MAX_TAGS ? [] : tags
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
    return this.variantKey.advanceUnlessFits(response)
  }

  onWait(): void {
    this.waitingSince ??= performance.now()
  }

  onBackground(): void {
    this.prepareRefresh()
  }

  generate(generation: Generation<StoredResponse>): Promise<Product | undefined> {
    const { route, reply, variantKey } = this
    if (generation.isBackground) {
      this.prepareRefresh()
      this.previous = generation.previous
      return this.refresh?.generate(this.taskFor(generation)) ?? Promise.resolve(undefined)
    }
    // Nobody waits for this reply any more, so another request generates.
    if (clientLeft(reply) || answeredElsewhere(reply)) return Promise.resolve(undefined)
    if (route.policy.background !== false) route.notes.foreground.delete(variantKey.urlKey)
    this.capture = new Capture(this.taskFor(generation), reply)
    this.resolveRequest?.(this.capture.run(this.handler))
    return this.capture.product
  }

  difference(stored: StoredResponse, made: StoredResponse | undefined): string | undefined {
    const response = made?.terms.isSignpost ? undefined : made
    return this.capture && differenceBetween(stored, this.capture.status, response, this.policy.verifyIgnore)
  }

  url(): string {
    return countedUrl(this.route, this.reply.request).slice(0, LONGEST_URL)
  }

  private taskFor(generation: Generation<StoredResponse>): Task {
    const { route, waitingSince } = this
    const waited = waitingSince === undefined ? 0 : performance.now() - waitingSince
    return {
      route,
      generation,
      key: this.variantKey,
      tags: this.ownTags(),
      waited,
      inGeneration: route.cache.bindScope(),
    }
  }

  private ownTags(): readonly string[] {
    const { tags } = this.route.settings
    if (typeof tags === 'function')
      this.namedTags ??= [...new Set(listOf(text)(tags(this.reply.request), 'config.cache.tags()'))]
    return this.namedTags ?? []
  }

  private prepareRefresh(): void {
    const { reply } = this
    // The address and the scheme of a client that has left can no longer be read.
    if (!clientLeft(reply) && !answeredElsewhere(reply)) this.refresh ??= new Refresh(reply.request)
  }

  /**
   * Reads the URL's own entry again, to check that this variant still needs a key of its own: when a variant is new to this
   * process, and at each of its generations. Else, after an eviction, another process stores it under the URL's key.
   */
  private updateNotes(): void {
    const { variantKey, policy, subject } = this
    const isDue = variantKey.wasNoted ? (this.capture ?? this.refresh) !== undefined : this.hasOpened
    if (!isDue) return
    const firstVariant: Job<StoredResponse> = {
      key: variantKey.urlKey,
      policy,
      subject,
      overhead: this.overhead,
      open: (body, mayBeKept) => this.open(body, mayBeKept),
      // This is shown whatever the key holds, however stale.
      elsewhere: (first) => void variantKey.note(first),
      generate: async () => undefined,
    }
    // It rejects only once the app has closed.
    this.route.cache.peek(firstVariant).catch(() => {})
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
  return outlastsTimeout || wasRefused || !canRefresh(request) ? { ...policy, background: false } : policy
}
