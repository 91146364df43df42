import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply } from 'fastify'
import { afterMicrotasks } from '../../base/after-microtasks'
import { AsyncContext } from '../../base/async-context'
import type { Product } from '../../cache/job'
import { setCacheStatus } from '../protocol/cache-status'
import { snapshot } from '../replay/header-changes'
import type { Warnings } from '../route/warnings'
import { answeredElsewhere, clientLeft, timedOut } from '../tap/client'
import { hasFailed, hasOwnHeaders, sharedError, statusIn, type Thrown } from '../verdict/failure'

/** What a generator ended with. Neither, if it sent the reply and has not returned yet. */
interface Ending {
  readonly thrown?: Thrown
  readonly product?: Product | undefined
}

/** Tells which generator is calling. It holds a mere token, since a promise that a generator keeps would keep its reply alive. */
const calling = new AsyncContext<object>()

/**
 * Watches what the generator of `reply.cached` does to the reply. Only its value is stored, so a value that came with a
 * status of its own would reach later callers as a 200.
 *
 * Others use the reply meanwhile: a deadline, or the hooks of an old value. The async context tells whose call it is. A
 * callback may have lost its context, so what neither of those would do counts as the generator's too.
 */
export class GeneratorWatch {
  /** Set if the generator chose the status, or threw a cookie: what it ended with is then for its own request alone. */
  own: (Ending & { readonly reason: string; readonly cacheStatus: string }) | undefined
  /** The generator itself, which may run on after it has sent the reply. */
  running: Promise<Product | undefined> | undefined
  /** Who has sent the reply or taken it over. `other` is a deadline, or `handlerTimeout`. */
  sender: 'generator' | 'cache' | 'other' | undefined
  /** The status that the handler set for the value. */
  private readonly handlersStatus: number
  /** The status as others last left it. Any other is the generator's. */
  private othersStatus = 0
  private hasJustSent = false
  private chosenStatus: number | undefined
  /** Stops waiting for the generator. Undefined unless it is being waited for. */
  private end: ((ending: Ending) => void) | undefined

  constructor(
    private readonly reply: FastifyReply,
    private readonly warnings: Warnings,
  ) {
    this.handlersStatus = reply.statusCode
  }

  /** Runs the generator, and ends as a job's `generate` does. `isEmpty` tells whether it returned null or undefined. */
  async run(
    generate: () => Promise<Product | undefined>,
    forwarded: string,
    isEmpty: (product: Product | undefined) => boolean,
  ): Promise<Product | undefined> {
    const { reply, warnings } = this
    if (answeredElsewhere(reply)) this.sender ??= 'other'
    // The client left while it queued, so a caller who still waits generates instead.
    if (!this.sender && clientLeft(reply)) return undefined
    const before = snapshot(reply)
    const wasAnswered = this.sender !== undefined
    const ending = await this.watch(generate, `${forwarded}; detail=status`)
    const { thrown, product } = ending
    const { url } = reply.request.routeOptions
    // What passed for a deadline's answer may be the generator's, from a callback without its context. One that ends with
    // nothing, or at once, is in doubt. Its value is not stored, the old one stays, and a waiter generates.
    const isInDoubt = this.hasJustSent || (this.sender === 'other' && !wasAnswered && isEmpty(product))
    if (isInDoubt && !thrown && !timedOut(reply) && this.chosenStatus === undefined) return undefined
    if (this.chosenStatus !== undefined) {
      if (!thrown && !timedOut(reply)) warnings.give('GENERATOR_STATUS', url)
      return this.refuse(ending, this.chosenStatus, forwarded, 'status')
    }
    if (thrown && hasOwnHeaders(thrown)) return this.refuse(ending, statusIn(thrown), forwarded, 'set-cookie')
    if (thrown) throw thrown.error
    if (!this.sender && !isDeepStrictEqual(before, snapshot(reply))) warnings.give('GENERATOR_HEADER', url)
    return product
  }

  /** The request is about to be answered with a value from the cache, and the status that the handler set for that. */
  answerFromCache(): void {
    if (this.end) this.noteUnseen()
    this.sender = 'cache'
    if (this.chosenStatus !== undefined) this.reply.code(this.handlersStatus)
  }

  private refuse(ending: Ending, status: number, forwarded: string, reason: string): Product {
    this.own = { ...ending, reason, cacheStatus: `${forwarded}; detail=${reason}` }
    if (!hasFailed(status, undefined)) return { body: undefined, use: 'withhold' }
    throw sharedError(snapshot(this.reply), status, ending.thrown)
  }

  /** Resolves when the generator ends or sends the reply. The lock must not wait for a client to read that. */
  private async watch(generate: () => Promise<Product | undefined>, refused: string): Promise<Ending> {
    const { reply } = this
    const token = {}
    this.othersStatus = reply.statusCode
    for (const name of ['code', 'status', 'send', 'callNotFound', 'hijack'] as const) {
      const method = reply[name] as (value?: unknown) => FastifyReply
      const watched = (value?: unknown): FastifyReply => {
        const isOwn = calling.current === token
        if (!this.end) return method.call(reply, value)
        if (name === 'code' || name === 'status') this.noteStatus(Number(value), isOwn)
        else this.noteSending(statusOf(reply, name, value), isOwn || (name !== 'send' && !this.sender), refused)
        return method.call(reply, value)
      }
      Reflect.set(reply, name, watched)
    }
    const start = (resolve: (ending: Ending) => void): void => {
      this.end = resolve
      this.running = generate()
      this.running.then(
        (product) => resolve({ product }),
        (error: unknown) => resolve({ thrown: { error } }),
      )
    }
    const ending = await calling.during(token, () => new Promise(start))
    this.noteUnseen()
    this.end = undefined
    return ending
  }

  private noteStatus(status: number, isOwn: boolean): void {
    if (isOwn) {
      if (status !== this.handlersStatus || hasFailed(status, undefined)) this.chosenStatus = status
    } else if (this.isBeingSent()) this.othersStatus = status
    else this.noteUnseen()
  }

  private noteSending(status: number, isOwn: boolean, refused: string): void {
    const { reply } = this
    if (!this.sender && !timedOut(reply)) setCacheStatus(reply, refused)
    // A deadline sends a failure or a fallback, and no 404 or redirect. A hook or an error handler may send anything.
    const isHooks = this.isBeingSent() || (this.sender !== undefined && status === this.othersStatus)
    if (!isOwn && (isHooks || status < 300 || hasFailed(status, undefined))) {
      this.sender ??= 'other'
      this.othersStatus = reply.statusCode
      this.hasJustSent ||= !isHooks
      afterMicrotasks(() => {
        this.hasJustSent = false
      })
      return
    }
    this.sender ??= 'generator'
    this.chosenStatus ??= status
    this.end?.({})
  }

  /** Counts what was done through `reply.raw`, or without a context, as the generator's. */
  private noteUnseen(): void {
    const { reply } = this
    if (!this.sender && (reply.sent || reply.raw.headersSent)) this.sender = 'generator'
    if (this.sender === 'generator' || reply.statusCode !== this.othersStatus) this.chosenStatus ??= reply.statusCode
  }

  /** Whether a response is on its way through the hooks. */
  private isBeingSent(): boolean {
    return this.sender !== undefined && !this.reply.raw.headersSent
  }
}

/** The status that a call of `method` will answer with. */
function statusOf(reply: FastifyReply, method: string, payload: unknown): number {
  if (method === 'callNotFound') return 404
  return payload instanceof Error && reply.statusCode < 400 ? statusIn({ error: payload }) : reply.statusCode
}
