import { AsyncResource } from 'node:async_hooks'
import { isDeepStrictEqual } from 'node:util'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { Closed } from '../../base/errors'
import type { Product } from '../../cache/job'
import { Capture, type Task } from '../capture/capture'
import type { Bypass } from '../key/route-key'
import { CLIENT_LEFT, sendToNobody } from '../tap/client'
import { attachedTo, NullConnection } from './null-connection'

const REFRESH = Symbol('fastify-dogpile.refresh')

/** A refresh starts outside its client's async context, where an ORM would find the client's transaction and join it. */
const noContext = new AsyncResource('fastify-dogpile.refresh')

/** The refresh that sent this request, if one did. */
export function refreshOf(request: FastifyRequest): Refresh | undefined {
  return (request.raw as { [REFRESH]?: Refresh })[REFRESH]
}

/**
 * Renews a page in the background, by sending a client's request through the router once more. So it has its own hooks, reply
 * and database connection: nothing that hooks attach to a request is safe to share with another.
 */
export class Refresh {
  private readonly connection: NullConnection
  /** What the client's request had when it reached the handler. */
  private readonly headers: FastifyRequest['headers']
  private readonly attached: string[]
  private readonly controller = new AbortController()
  private task: Task | undefined
  private settle: ((product: Promise<Product | undefined> | undefined) => void) | undefined
  private arrival: { readonly reply: FastifyReply; readonly capture?: Capture } | undefined

  /** To be made before the client is answered. */
  constructor(private readonly client: FastifyRequest) {
    this.connection = new NullConnection(client)
    this.headers = { ...client.headers }
    this.attached = attachedTo(client.raw).filter((name) => typeof Reflect.get(client.raw, name) !== 'function')
  }

  get hasArrived(): boolean {
    return this.arrival !== undefined
  }

  /** Sends the request, and ends as a job's `generate` does. */
  generate(task: Task): Promise<Product | undefined> {
    const { route, generation, inside } = task
    const { request, response } = this.connection
    if (route.closing.aborted || generation.signal.aborted) return Promise.resolve(undefined)
    this.task = task
    return new Promise((resolve, reject) => {
      const settle: Refresh['settle'] = (product) => (product ? product.then(resolve, reject) : resolve(undefined))
      this.settle = settle
      const stop = (): void => {
        const reason: unknown = generation.signal.reason ?? new Closed()
        if (!(reason instanceof Closed)) reject(reason)
        release()
        this.stop(reason)
      }
      // The generation's signal ends with the generation, and a response that is streamed may outlast that.
      const cancel = route.cache.runtime.after(route.policy.generationTime, stop)
      const release = (): void => {
        cancel()
        route.closing.removeEventListener('abort', stop)
        if (!this.arrival?.capture) this.leaveToNextClient()
      }
      generation.signal.addEventListener('abort', stop)
      route.closing.addEventListener('abort', stop)
      // Without a capture, a hook has answered it. With one, the handler may have destroyed its connection.
      response.once('close', () => this.arrival?.capture ?? release())
      response.once('finish', release)

      Reflect.set(request, REFRESH, this)
      const send = (): void => this.client.server.routing(request, response)
      noContext.runInAsyncScope(() => (inside ? inside(send) : send()))
    })
  }

  /** The request has passed its hooks, and has `key`. Settles as its handler does. */
  arrive(reply: FastifyReply, key: string | Bypass, handler: () => unknown): unknown {
    const { controller } = this
    const { request } = reply
    const task = this.task as Task
    this.arrival = { reply }
    if (!this.settle || key !== task.key.urlKey || !this.isLikeClient(request)) return sendToNobody(reply)

    // Fastify's own signal, in the releases that have one, aborts at `handlerTimeout`.
    const { signal } = request as { signal?: AbortSignal }
    signal?.addEventListener('abort', () => controller.abort(signal.reason))
    Object.defineProperty(request, 'signal', { value: controller.signal, configurable: true })
    const capture = new Capture(task, reply)
    this.arrival = { reply, capture }
    // No client reads this response, so it need not wait to be told whether it was stored.
    void capture.product.catch(() => {}).then(() => capture.conclude(undefined))
    this.settle(capture.product)
    return capture.run(handler)
  }

  /**
   * Whether the handler would see this request as it would have seen the client's. Code in front of Fastify's router may
   * have removed a forged header from that one, or attached a tenant to it, and does not run again.
   */
  private isLikeClient(request: FastifyRequest): boolean {
    const { headers, raw } = request
    return (
      Object.keys(raw.headersDistinct).every((name) => isDeepStrictEqual(headers[name], this.headers[name])) &&
      Object.keys(this.headers).every((name) => name in headers) &&
      this.attached.every((name) => name in raw)
    )
  }

  /** The request did not get to the handler, as behind a one-time token or a rate limit. The old response stays. */
  private leaveToNextClient(): void {
    const { route, key } = this.task as Task
    if (!this.settle) return
    route.notes.foreground.set(key.urlKey, true)
    this.settle(undefined)
    this.settle = undefined
    const details = { route: route.url, statusCode: this.connection.response.statusCode }
    this.client.log.info(
      details,
      'dogpile: a background request did not reach its handler, so the next client regenerates',
    )
  }

  /** Tells the handler to stop. What it still sends passes the hooks, and is not stored. */
  private stop(reason: unknown): void {
    const { reply, capture } = this.arrival ?? {}
    capture?.abandon()
    // A handler that obeys the signal throws. With this status Fastify does not log that as an error.
    if (reply && !reply.sent) reply.code(CLIENT_LEFT)
    this.controller.abort(reason)
    this.connection.hangUpOnStream()
  }
}
