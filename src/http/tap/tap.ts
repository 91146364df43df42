import type { FastifyReply } from 'fastify'
import { clientLeft } from './client'
import { type Done, type Hook, surroundHooks } from './internals'

/** What the cache does with one request's response: it captures it, labels a bypass, or invalidates after a write. */
export interface Observer {
  /** These two return the payload to go on with. If they return a promise, the reply is held until that settles. */
  beforeHooks?(payload: unknown): unknown
  afterHooks?(payload: unknown): unknown
  onError?(error: unknown): void
  /** These two need `watchWriteHead`. The first may change the arguments. */
  beforeWriteHead?(values: unknown[]): void
  afterWriteHead?(): void
}

/** What fits a response from the cache to its request. It comes first before the hooks, and last after them. */
export interface Finisher {
  beforeHooks(payload: unknown): unknown
  afterHooks(payload: unknown): unknown
  onError(): void
}

/** From `beforeHooks`: this response goes no further, and the handler runs once more. */
export const RUN_AGAIN = Symbol('run again')

const TAP = Symbol('fastify-dogpile.tap')
type Tapped = FastifyReply & { [TAP]: Tap }

/** The tap of a reply, which is put on it at the first call. */
export function tapOf(reply: FastifyReply): Tap {
  // At every call, since `callNotFound` switches to a context without the hooks.
  surroundHooks(reply.request, HOOKS)
  ;(reply as Tapped)[TAP] ??= new Tap(reply)
  return (reply as Tapped)[TAP]
}

/** Whether anyone but the tap has wrapped `writeHead`, as Express middleware does to add headers after every hook. */
export function hasMiddleware(reply: FastifyReply): boolean {
  return Object.hasOwn(reply.raw, 'writeHead') && reply.raw.writeHead !== (reply as Tapped)[TAP]?.soleWriteHead
}

/**
 * Sees one response before its first `onSend` hook and after its last, and can hold it at both places. Fastify offers
 * neither: a hook that a plugin adds runs in the order of registration.
 */
export class Tap {
  observer: Observer | undefined
  /** The last response that is put on the reply sets this. */
  finisher: Finisher | undefined
  /** Our wrapper of `writeHead`, if it wraps nobody else's. */
  soleWriteHead: unknown
  /** A held reply counts as sent, as it would be without the cache. Else a handler that sends and returns would send twice. */
  isHeld = false
  /** Someone awaits the reply itself, so the handler has no promise whose end would show that it has given up. */
  isAwaited = false
  hasResponse = false
  private handler: (() => unknown) | undefined
  private runs = 0

  constructor(readonly reply: FastifyReply) {}

  /** The handler has no promise to wait for, and has sent nothing. It may have dropped its work. */
  get isIdle(): boolean {
    return this.isAwaited && !this.hasResponse
  }

  /** Runs a handler whose response may be held. It settles as that does, but never asks Fastify for a second, empty response. */
  async run(handler: () => unknown): Promise<unknown> {
    const { reply } = this
    const run = ++this.runs
    this.handler = handler
    this.hasResponse = false
    Object.defineProperty(reply, 'sent', SENT)
    Object.defineProperty(reply, 'then', THEN)
    const returned = handler()
    const payload = await (returned === undefined ? reply : returned)
    return run !== this.runs || (payload === undefined && (this.hasResponse || clientLeft(reply))) ? reply : payload
  }

  /** Holds the reply until `work` has settled, and then calls `done` with its result. */
  hold(work: Promise<unknown>, done: Done): void {
    this.hasResponse = true
    this.isHeld = true
    // In one step, so that nothing finds the reply neither held nor sent.
    const release: Done = (error, payload) => {
      this.isHeld = false
      if (payload === RUN_AGAIN) this.runAgain(done)
      else done(error, payload)
    }
    work
      .then((payload) => release(null, payload))
      .catch(release)
      .catch((err: unknown) => this.reply.log.error({ err }, 'dogpile: the response could not be sent'))
  }

  /** Tells the observer when the head is written, by Fastify or by a handler that goes around it. */
  watchWriteHead(): void {
    const { raw } = this.reply
    const tap = this
    const writeHead = raw.writeHead as (...values: unknown[]) => typeof raw
    function watched(this: unknown, ...values: unknown[]): typeof raw {
      tap.observer?.beforeWriteHead?.(values)
      const result = writeHead.apply(this, values)
      tap.observer?.afterWriteHead?.()
      return result
    }
    if (!hasMiddleware(this.reply)) this.soleWriteHead = watched
    raw.writeHead = watched
  }

  /** Does what Fastify does with a handler's promise. `done` belongs to the response that was dropped, and takes an error. */
  private runAgain(done: Done): void {
    const { reply } = this
    this.run(this.handler as () => unknown)
      .then((payload) => {
        if (payload !== undefined || !(reply.sent || reply.raw.headersSent)) reply.send(payload)
      })
      .catch((error: unknown) => (reply.sent ? Promise.reject(error) : done(error || new Error('The handler failed'))))
      .catch((err: unknown) => reply.log.error({ err }, 'dogpile: the handler failed after its reply was sent'))
  }
}

const HOOKS: Record<'first' | 'last' | 'onError', Hook> = {
  first(_request, reply, sent, done) {
    const tap = (reply as Tapped)[TAP]
    const { observer, finisher } = tap
    const given = finisher ? finisher.beforeHooks(sent) : sent
    const payload = observer?.beforeHooks ? observer.beforeHooks(given) : given
    if (payload instanceof Promise) tap.hold(payload, done)
    else done(null, payload)
  },

  last(_request, reply, sent, done) {
    const tap = (reply as Tapped)[TAP]
    const { observer, finisher } = tap
    const finish = (payload: unknown): unknown => (finisher ? finisher.afterHooks(payload) : payload)
    const payload = observer?.afterHooks ? observer.afterHooks(sent) : sent
    if (payload instanceof Promise) tap.hold(payload.then(finish), done)
    else done(null, finish(payload))
  },

  onError(_request, reply, error, done) {
    const { observer, finisher } = (reply as Tapped)[TAP]
    finisher?.onError()
    observer?.onError?.(error)
    done()
  },
}

// All replies share these two. A getter of its own would give each reply a shape of its own, and slow down all of Fastify.
const SENT: PropertyDescriptor = {
  configurable: true,
  get(this: Tapped): boolean {
    const { isHeld, reply } = this[TAP]
    return isHeld || Reflect.get(Object.getPrototypeOf(reply), 'sent', this)
  },
}

const THEN: PropertyDescriptor = {
  configurable: true,
  writable: true,
  value(this: Tapped, ...callbacks: Parameters<FastifyReply['then']>): void {
    // Whoever awaits the reply waits for its real end, perhaps to delete the file that it streams.
    const tap = this[TAP]
    const { isHeld } = tap
    tap.isHeld = false
    tap.isAwaited = true
    Object.getPrototypeOf(tap.reply).then.apply(this, callbacks)
    tap.isHeld = isHeld
  },
}
