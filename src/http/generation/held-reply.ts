import type { FastifyReply } from 'fastify'
import { contextOf, type Done } from '../fastify/internals'

export function clientLeft({ request }: FastifyReply): boolean {
  return request.raw.aborted || request.raw.socket?.destroyed === true
}

const TIMED_OUT = 'FST_ERR_HANDLER_TIMEOUT'

/** Whether something else, such as `handlerTimeout`, has answered the request or begun to. */
export function answeredElsewhere(reply: FastifyReply): boolean {
  return reply.sent || timedOut(reply)
}

export function timedOut({ request }: FastifyReply): boolean {
  return Boolean(contextOf(request).handlerTimeout) && request.signal.reason?.code === TIMED_OUT
}

/** Keeps the route's `handlerTimeout` for a held reply, which Fastify's own timer takes for sent. */
export function onHandlerTimeout(reply: FastifyReply, expire: (error: Error) => void): NodeJS.Timeout | undefined {
  const { handlerTimeout } = contextOf(reply.request)
  if (!handlerTimeout) return undefined
  const message = `Request timed out after ${handlerTimeout} ms on route '${reply.request.routeOptions.url}'`
  // Just after Fastify's, which would otherwise find the reply let go, and answer in place of the old response.
  const delay = Math.max(0, handlerTimeout - reply.elapsedTime) + 2
  return setTimeout(() => expire(Object.assign(new Error(message), { code: TIMED_OUT, statusCode: 503 })), delay)
}

const HOLDER = Symbol('fastify-dogpile.holder')
type Holding = FastifyReply & { [HOLDER]: HeldReply }

/**
 * A reply that can be held between two `onSend` hooks. Held, it counts as sent, as it would be without us: otherwise a
 * handler that sends and then returns or throws would send a second time.
 */
export class HeldReply {
  /** Shared by all replies. A getter of its own would give each a shape of its own, and slow down all of Fastify. */
  private static readonly SENT: PropertyDescriptor = {
    configurable: true,
    get(this: Holding): boolean {
      const { held, reply } = this[HOLDER]
      return held || Reflect.get(Object.getPrototypeOf(reply), 'sent', this)
    },
  }
  private static readonly THEN: PropertyDescriptor = {
    configurable: true,
    writable: true,
    value(this: Holding, ...callbacks: Parameters<FastifyReply['then']>): void {
      // Whoever awaits the reply waits for its real end, perhaps to delete the file that it streams.
      const holder = this[HOLDER]
      const { held } = holder
      holder.held = false
      holder.detached = true
      Object.getPrototypeOf(holder.reply).then.apply(this, callbacks)
      holder.held = held
    },
  }

  /** Set once the handler's end says nothing about the reply's: it sends from a callback, or awaits the reply. */
  detached = false
  /** Set once there is a response. */
  begun = false
  private held = false

  constructor(private readonly reply: FastifyReply) {
    ;(reply as Holding)[HOLDER] = this
    Object.defineProperty(reply, 'sent', HeldReply.SENT)
    Object.defineProperty(reply, 'then', HeldReply.THEN)
  }

  /** Settles as Fastify expects of a handler that returned `returned`, but never asks it for a second, empty response. */
  async outcomeOf(returned: unknown): Promise<unknown> {
    const payload = await (returned === undefined ? this.reply : returned)
    return payload === undefined && (this.begun || clientLeft(this.reply)) ? this.reply : payload
  }

  /** Holds the reply until `work` has made the payload, then lets the hooks go on. */
  hold(work: () => Promise<unknown>, done: Done): void {
    this.begun = true
    this.held = true
    // In one step, so that nothing finds the reply neither held nor sent.
    const release: Done = (error, payload) => {
      this.held = false
      done(error, payload)
    }
    work()
      .then((payload) => release(null, payload))
      .catch(release)
      .catch((err: unknown) => this.reply.log.error({ err }, 'dogpile: the response could not be sent'))
  }
}
