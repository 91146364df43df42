import { AsyncLocalStorage } from 'node:async_hooks'
import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply } from 'fastify'
import type { Product } from '../../cache/job'
import { setCacheStatus } from '../protocol/cache-status'
import { snapshot } from '../replay/header-changes'
import type { Warnings } from '../route/warnings'
import { answeredElsewhere, clientLeft, timedOut } from '../tap/client'
import { discard } from '../tap/payload'
import { hasFailed, hasOwnHeaders, sharedError, statusIn, type Thrown } from '../verdict/failure'

/** What a generator ended with. Neither, if it sent the reply and has not returned yet. */
interface Ending {
  readonly thrown?: Thrown
  readonly product?: Product | undefined
}

/** The watch whose generator is calling. It is on only while one runs, since on Node 20 it slows every promise. */
const calling = new AsyncLocalStorage<GeneratorWatch>()
let generators = 0

/**
 * Watches what the generator of `reply.cached` does to the reply. Only its value is stored, so a value that came with a
 * status of its own would reach later callers as a 200.
 *
 * Others use the reply meanwhile: a deadline, or the hooks of an old value. The async context tells whose call it is. A
 * callback may have lost its context, so what neither of those would do counts as the generator's too.
 */
export class GeneratorWatch {
  /** Set if the generator chose the status, or threw a cookie: what it ended with is then for its own request alone. */
  own: (Ending & { readonly cacheStatus: string }) | undefined
  /** The generator itself, which may run on after it has sent the reply. */
  running: Promise<Product | undefined> | undefined
  /** Who has sent the reply or taken it over. `other` is a deadline, or `handlerTimeout`. */
  sender: 'generator' | 'cache' | 'other' | undefined
  /** The status that the handler set for the value. */
  private readonly handlersStatus: number
  /** The status as others last left it. Any other is the generator's. */
  private othersStatus = 0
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
    const refused = `${forwarded}; detail=status`
    const ending = await this.watch(generate, refused)
    const { thrown, product } = ending
    const { url } = reply.request.routeOptions
    // A generator that sends from a callback without its context has nothing left to return.
    if (this.sender === 'other' && !wasAnswered && !thrown && !timedOut(reply) && isEmpty(product))
      this.chosenStatus ??= reply.statusCode
    if (this.chosenStatus !== undefined) {
      if (!thrown && !timedOut(reply)) warnings.give('GENERATOR_STATUS', url)
      return this.refuse(ending, this.chosenStatus, refused)
    }
    if (thrown && hasOwnHeaders(thrown)) return this.refuse(ending, statusIn(thrown), `${forwarded}; detail=set-cookie`)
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

  private refuse(ending: Ending, status: number, cacheStatus: string): Product {
    this.own = { ...ending, cacheStatus }
    if (!hasFailed(status, undefined)) return { body: undefined, use: 'withhold' }
    throw sharedError(snapshot(this.reply), status, ending.thrown)
  }

  /** Resolves when the generator ends or sends the reply. The lock must not wait for a client to read that. */
  private async watch(generate: () => Promise<Product | undefined>, refused: string): Promise<Ending> {
    const { reply } = this
    this.othersStatus = reply.statusCode
    for (const name of ['code', 'status', 'send', 'callNotFound', 'hijack'] as const) {
      const method = reply[name] as (value?: unknown) => FastifyReply
      const watched = (value?: unknown): FastifyReply => {
        const isOwn = calling.getStore() === this
        // A second response would run the hooks again, or change the status of the one that is on its way.
        const isTooLate = isOwn && this.sender !== undefined && this.sender !== 'generator'
        if (this.end && (name === 'code' || name === 'status')) this.noteStatus(Number(value), isOwn)
        else if (this.end)
          this.noteSending(statusOf(reply, name, value), isOwn || (name !== 'send' && !this.sender), refused)
        if (isTooLate) discard(value)
        return isTooLate ? reply : method.call(reply, value)
      }
      Reflect.set(reply, name, watched)
    }
    generators++
    try {
      return await new Promise<Ending>((resolve) => {
        this.end = resolve
        this.running = calling.run(this, generate)
        this.running.then(
          (product) => resolve({ product }),
          (error: unknown) => resolve({ thrown: { error } }),
        )
      })
    } finally {
      this.noteUnseen()
      this.end = undefined
      if (--generators === 0) calling.disable()
    }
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
  return payload instanceof Error && reply.statusCode < 300 ? statusIn({ error: payload }) : reply.statusCode
}
