import type { FastifyReply } from 'fastify'
import type { Subject } from '../cache/events'
import type { Entry, Generation, Job, Product, Result } from '../cache/job'
import { type Policy, tagList } from '../cache/policy'
import type { CachedRoute } from './cached-route'
import { answeredElsewhere, clientLeft } from './generation/held-reply'
import { Recording } from './generation/recording'
import { describeResult, setAge, setCacheStatus } from './protocol/cache-status'
import { groupsOf } from './request/groups'
import { keyPart } from './request/route-key'
import { variantOf } from './request/variant'
import { canAnswerRange, replay } from './response/replay'
import { StoredResponse } from './response/stored-response'

/** One request to a cached route, as the cache sees it. */
export class Lookup implements Job<StoredResponse> {
  readonly policy: Policy
  readonly subject: Subject
  readonly answersTogether = true
  /** The entry under `key` has proved to be another variant's. */
  private isVariant = false
  private recording: Recording | undefined
  private answer: ((payload: unknown) => void) | undefined

  constructor(
    readonly key: string,
    private readonly route: CachedRoute,
    private readonly reply: FastifyReply,
    private readonly handler: () => unknown,
  ) {
    this.policy = route.policy
    this.subject = route.subject
  }

  /** Settles as a handler's promise does. Once the handler has been called, only it answers the request. */
  respond(): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.answer = resolve
      this.route.cache.get(this).then(
        (result) => {
          if (this.recording) return this.recording.conclude(result)
          try {
            resolve(this.serve(result))
          } catch (error) {
            reject(error)
          }
        },
        (error: unknown) => (this.recording ? this.recording.conclude(undefined) : reject(error)),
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
    return typeof tags === 'function' ? tagList(tags(this.reply.request), 'config.cache.tags()') : []
  }

  groups(): readonly string[] {
    return groupsOf(this.route, this.reply.request)
  }

  open(body: Buffer): StoredResponse {
    const { followsHeaders, warnings, url } = this.route
    if (followsHeaders) warnings.track(url, 'allows')
    return new StoredResponse(body)
  }

  elsewhere(response: StoredResponse): string | undefined {
    const { vary } = response.terms
    if (vary.length === 0) return undefined
    const variant = variantOf(this.route, this.reply.request, vary)
    if (response.fits(variant)) return undefined
    this.isVariant = true
    return `+${keyPart(variant)}${this.key}`
  }

  async generate(generation: Generation<StoredResponse>): Promise<Product | undefined> {
    const { route, reply } = this
    if (clientLeft(reply) || answeredElsewhere(reply)) return undefined
    this.recording = new Recording(route, reply, generation, this.isVariant)
    this.answer?.(this.recording.run(this.handler))
    return this.recording.product
  }

  private serve(result: Result<StoredResponse>): unknown {
    const { route, reply } = this
    const entry: Entry<StoredResponse> | undefined = result.entry
    if (!entry || answeredElsewhere(reply)) return reply
    const { value } = entry
    const now = Date.now()
    const payload = replay(route, reply, value, (bytes) => route.cache.charge(entry, bytes))
    setAge(reply, entry, now, value.terms.age)
    setCacheStatus(reply, describeResult(result, now, this.isVariant), value.upstreamStatus)
    return payload
  }
}
