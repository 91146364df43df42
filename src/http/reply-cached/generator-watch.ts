import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply } from 'fastify'
import type { Product } from '../cache/job'
import { hasFailed, hasOwnHeaders, sharedError, statusIn, type Thrown } from './generation/failure'
import { answeredElsewhere, timedOut } from './generation/held-reply'
import { setCacheStatus } from './protocol/cache-status'
import { snapshot } from './response/header-changes'
import { Sender } from './sender'
import type { Warnings } from './warnings'

/** What a generator ended with. Neither, if it sent the reply and has not returned yet. */
interface Ending {
  readonly thrown?: Thrown
  readonly product?: Product | undefined
}

/**
 * Watches what the generator of `reply.cached` does to the reply. Only its value is stored, so a value that came with a
 * status of its own would reach later callers as a 200.
 */
export class GeneratorWatch {
  /** Set if the generator chose the status, or threw a cookie: what it ended with is then for its own request alone. */
  own: (Ending & { readonly cacheStatus: string }) | undefined
  /** The reply was sent or taken over while the generator ran. */
  hasSent = false
  /** The generator itself, which may run on after it has sent the reply. */
  running: Promise<Product | undefined> | undefined
  /** The reply's status as others left it. */
  private status: number
  private chosenStatus: number | undefined
  /** The request was answered while the generator ran: by `background` or `handlerTimeout`. Or before it began. */
  private isAnswered = false
  private isOthersTurn = false
  private isRunning = false

  constructor(
    private readonly reply: FastifyReply,
    private readonly warnings: Warnings,
    /** Whether the value that the request was answered with has given way to an error. */
    private readonly hasAnswerFailed: () => boolean,
  ) {
    this.status = reply.statusCode
  }

  /** Runs the generator, and ends as a job's `generate` does. */
  async run(
    generate: () => Promise<Product | undefined>,
    forwarded: string,
    valueIn: (product: Product | undefined) => unknown,
  ): Promise<Product | undefined> {
    const { reply } = this
    const { url } = reply.request.routeOptions
    const before = snapshot(reply)
    this.isRunning = true
    this.isAnswered ||= answeredElsewhere(reply)
    this.status = reply.statusCode
    let sender: Sender | undefined
    const ending = await new Promise<Ending | 'stuck'>((resolve) => {
      sender = this.watchSending(forwarded, resolve)
      this.running = generate()
      this.running.then(
        (product) => resolve({ product }),
        (error: unknown) => resolve({ thrown: { error } }),
      )
    })
    this.isRunning = false
    // The answer may be a deadline's, so it is no reason to fail the waiters. One of them generates.
    if (ending === 'stuck') return undefined
    const { thrown, product } = ending
    const wasDeadline =
      sender?.wasAnother && this.chosenStatus === undefined && (thrown || (valueIn(product) ?? null) !== null)
    if (!wasDeadline) {
      this.noteStatus()
      this.chosenStatus ??= sender?.lateStatus
      this.hasSent ||= !this.isAnswered && (reply.sent || reply.raw.headersSent)
      if (this.hasSent || this.chosenStatus !== undefined) {
        if (!thrown && !timedOut(reply)) this.warnings.give('GENERATOR_STATUS', url)
        return this.refuse(ending, this.chosenStatus ?? this.status, `${forwarded}; detail=status`)
      }
    }
    if (thrown && hasOwnHeaders(thrown)) return this.refuse(ending, statusIn(thrown), `${forwarded}; detail=set-cookie`)
    if (thrown) throw thrown.error
    if (!wasDeadline && !this.isAnswered && !isDeepStrictEqual(before, snapshot(reply)))
      this.warnings.give('GENERATOR_HEADER', url)
    return product
  }

  /** Answers the request with a value from the cache, and the status that the handler had set for it. */
  answer(send: () => FastifyReply): FastifyReply {
    if (this.isRunning) this.noteStatus()
    if (this.chosenStatus !== undefined) this.reply.code(this.status)
    return this.forOthers(send)
  }

  private refuse(ending: Ending, status: number, cacheStatus: string): Product | undefined {
    const { reply } = this
    // The status may be an error handler's, which is no reason to drop the old value.
    if (timedOut(reply)) return undefined
    this.own = { ...ending, cacheStatus }
    if (!hasFailed(status, undefined)) return { body: undefined, use: 'withhold' }
    throw sharedError(reply, status, ending.thrown)
  }

  /** `end` is called when the generator is no longer to be waited for, though it may run on. */
  private watchSending(forwarded: string, end: (ending: Ending | 'stuck') => void): Sender {
    const { reply } = this
    const onOwnAnswer = (): void => end({})
    const sender = new Sender(reply, {
      hasAnswerFailed: () => this.isAnswered && this.hasAnswerFailed(),
      onOwnAnswer,
      onStuck: () => end('stuck'),
    })
    for (const name of ['send', 'callNotFound', 'hijack'] as const) {
      const method = reply[name] as (payload?: unknown) => FastifyReply
      const watched = (payload?: unknown): FastifyReply => {
        const call = (): FastifyReply => method.call(reply, payload)
        sender.noteUse()
        if (!this.isRunning || this.isOthersTurn || this.hasSent) return call()
        if (!this.isAnswered && timedOut(reply)) return this.forOthers(call)
        if (!this.isAnswered) setCacheStatus(reply, `${forwarded}; detail=status`)
        this.hasSent = true
        const mayBeAnother = !this.isAnswered || (!reply.sent && this.hasAnswerFailed())
        if (name === 'send' && mayBeAnother) sender.noteFirstSend(payload)
        else onOwnAnswer()
        return call()
      }
      Reflect.set(reply, name, watched)
    }
    return sender
  }

  private forOthers(send: () => FastifyReply): FastifyReply {
    if (this.isRunning) this.noteStatus()
    this.isAnswered = true
    this.isOthersTurn = true
    try {
      return send()
    } finally {
      this.isOthersTurn = false
      this.status = this.reply.statusCode
    }
  }

  private noteStatus(): void {
    const { statusCode } = this.reply
    // An answer becomes a 304 after its hooks, which may be while the generator runs.
    if (statusCode !== this.status && !(this.isAnswered && statusCode === 304)) this.chosenStatus ??= statusCode
  }
}
