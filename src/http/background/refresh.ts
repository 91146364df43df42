import type { FastifyReply } from 'fastify'
import { Closed } from '../../base/errors'
import type { Generation, Product } from '../../cache/job'
import type { Policy } from '../../cache/policy'
import type { CachedRoute } from '../cached-route'
import { contextOf } from '../fastify/internals'
import { type Lend, setClientApart } from '../fastify/lend-request'
import { onHandlerTimeout } from '../generation/held-reply'
import { discard, unwrap } from '../generation/payload'
import { Recording } from '../generation/recording'
import { sendOutcome } from '../generation/send-outcome'
import type { ResponsePlace } from '../place'
import { isWriteHeadWrapped } from '../response/middleware'
import type { StoredResponse } from '../response/stored-response'
import { ClientWatch } from './client-watch'
import { DeadEnd } from './dead-end'
import { twinOf } from './twin-reply'

/** For how long the handler lets the client's response go first. A client that reads slowly must not hold it up. */
const HEAD_START = 100

/** The route's policy, without `background` for a request whose handler has to answer it. */
export function policyFor({ policy }: CachedRoute, reply: FastifyReply): Policy {
  if (policy.background === false) return policy
  // Middleware adds its cookie as the client's headers are written, too early for a session that the handler starts.
  const hasMiddleware = isWriteHeadWrapped(reply)
  // A hook's wrapper sends the client's reply, whichever it is called on. The twin would never end, and keep the lock.
  const isIntercepted = hasMiddleware || Object.hasOwn(reply, 'send')
  // The client would get Fastify's 503 before it got the old response.
  const outlastsTimeout = policy.background >= (contextOf(reply.request).handlerTimeout || Infinity)
  return isIntercepted || outlastsTimeout ? { ...policy, background: false } : policy
}

/** A run of the handler for the cache alone: with the client's request, and a twin of its reply that leads nowhere. */
export class BackgroundRun {
  readonly client: ClientWatch
  private readonly deadEnd: DeadEnd
  private readonly twin: FastifyReply
  private readonly lend: Lend

  /** To be made before the client is answered, while its reply is as the hooks left it. */
  constructor(
    private readonly route: CachedRoute,
    reply: FastifyReply,
    private readonly handler: (reply: FastifyReply) => unknown,
  ) {
    this.deadEnd = new DeadEnd(reply.request.raw, reply.raw)
    this.twin = twinOf(reply, this.deadEnd.response)
    this.client = new ClientWatch(reply)
    this.lend = setClientApart(reply)
  }

  async generate(
    generation: Generation<StoredResponse>,
    place: ResponsePlace,
    waited: number,
  ): Promise<Product | undefined> {
    const { client } = this
    if (client.isAnswered) await this.letClientGoFirst(generation.signal)
    try {
      generation.signal.throwIfAborted()
      const product = await this.record(generation, place, waited)
      if (!product?.body) return product
      if (client.isTouched())
        throw new Error("The handler set a header or the status through a helper of its client's reply")
      // A hook that gives a cookie once per request has given it to the client, and the twin shows none.
      return client.hasCookie ? undefined : product
    } catch (error) {
      if (error instanceof Closed && generation.signal.aborted) return undefined
      throw error
    }
  }

  /** So a handler that blocks doesn't delay the client, and the client's hooks see nothing of what it does. */
  private letClientGoFirst(signal: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const go = (): void => {
        cancel()
        resolve()
      }
      const cancel = this.route.cache.runtime.after(HEAD_START, go)
      signal.addEventListener('abort', go)
      void this.client.closed.then(go)
    })
  }

  private async record(
    generation: Generation<StoredResponse>,
    place: ResponsePlace,
    waited: number,
  ): Promise<Product | undefined> {
    const { twin, deadEnd } = this
    const { signal } = generation
    const controller = new AbortController()
    this.lend(deadEnd.request, controller.signal)
    const recording = new Recording(this.route, twin, generation, place, waited, () => this.handler(twin))
    let timer: NodeJS.Timeout | undefined
    // No client waits for a late answer, so nothing else would ever end a handler that hangs.
    const stopped = new Promise<never>((_, reject) => {
      const stop = (reason: unknown): void => {
        reject(reason)
        this.hangUp(recording)
        controller.abort(reason)
      }
      signal.addEventListener('abort', () => stop(signal.reason))
      timer = onHandlerTimeout(twin, stop)
    })
    const outcome = recording.run()
    // A handler that obeys the signal throws, and that is no news.
    const unlessStopped = (error: unknown): unknown => (controller.signal.aborted ? undefined : Promise.reject(error))
    void sendOutcome(twin, outcome.catch(unlessStopped))
    try {
      return await Promise.race([stopped, recording.product])
    } finally {
      clearTimeout(timer)
      this.hangUp(recording)
      // Not sooner: the client may yet be answered, and its hooks can find this signal on the request.
      void this.client.closed.then(() => controller.abort())
    }
  }

  /** Stops a stream that was refused, wakes whoever awaits the reply, and drops what the handler may yet send. */
  private hangUp(recording: Recording): void {
    const { twin } = this
    recording.abandoned()
    recording.conclude(undefined)
    twin.hijack()
    const drop = (payload?: unknown): FastifyReply => {
      discard(unwrap(twin, payload))
      return twin
    }
    twin.send = drop
    this.deadEnd.close()
  }
}
