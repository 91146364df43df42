import type { EventEmitter } from 'node:events'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { Closed } from '../../base/errors'
import type { Cancel } from '../../base/runtime'
import type { Product } from '../../cache/job'
import { Capture } from '../capture/capture'
import type { Task } from '../capture/task'
import type { Bypass } from '../key/route-key'
import { noteInfo } from '../request-info'
import { CLIENT_LEFT, sendToNobody } from '../tap/client'
import { tapOf } from '../tap/tap'
import { NullConnection } from './null-connection'

const REFRESH = Symbol('fastify-dogpile.refresh')

/** The refresh that sent this request, if one did. */
export function refreshOf(request: FastifyRequest): Refresh | undefined {
  return (request.raw as { [REFRESH]?: Refresh })[REFRESH]
}

/**
 * Whether a copy of this request can be sent in the way that it came: to its server, or by `inject`. Code in front of
 * Fastify's router may have removed a forged header or chosen a tenant, so a copy must not go around it.
 */
export function canRefresh(request: FastifyRequest): boolean {
  return serverOf(request) !== undefined || '_lightMyRequest' in request.raw
}

function serverOf({ raw }: FastifyRequest): EventEmitter | undefined {
  return (raw.socket as { server?: EventEmitter } | undefined)?.server ?? undefined
}

/**
 * Renews a page in the background, by sending a client's request once more. So it has its own hooks, reply and database
 * connection: nothing that hooks attach to a request is safe to share with another.
 *
 * `generate` sends it, and `handler.ts` calls `arrive` when it has passed its hooks. From there it is captured as any miss.
 */
export class Refresh {
  /** It has reached a cached route's handler. */
  hasArrived = false
  private readonly connection: NullConnection
  private readonly server: EventEmitter | undefined
  private readonly controller = new AbortController()
  /** `sent` lasts until its handler starts. It is `givenUp` if that never happens. */
  private state: 'sent' | 'capturing' | 'givenUp' = 'sent'
  private task!: Task
  private resolveProduct!: (product: Product | undefined) => void
  private rejectProduct!: (error: unknown) => void
  private retakeSlot: (() => Promise<void>) | undefined
  private handling: { readonly reply: FastifyReply; readonly capture: Capture } | undefined
  private readonly onAbort = this.abort.bind(this)
  private cancelTimer: Cancel | undefined

  /** To be made before the client is answered. */
  constructor(private readonly client: FastifyRequest) {
    this.connection = new NullConnection(client)
    this.server = serverOf(client)
  }

  /** Sends the request, and ends as a job's `generate` does. */
  generate(task: Task): Promise<Product | undefined> {
    const { route, generation } = task
    const { request, response } = this.connection
    if (route.closing.aborted || generation.signal.aborted) return Promise.resolve(undefined)
    const product = new Promise<Product | undefined>((resolve, reject) => {
      this.resolveProduct = resolve
      this.rejectProduct = reject
    })
    this.task = task
    // Its hooks may wait for a database connection, which a request that queues for a slot may hold.
    this.retakeSlot = generation.leaveSlot?.()
    generation.signal.addEventListener('abort', this.onAbort)
    route.closing.addEventListener('abort', this.onAbort)
    // The generation's signal ends with the generation, and a response that is streamed may outlast that.
    this.cancelTimer = route.cache.runtime.after(route.policy.generationTime, this.onAbort)
    response.once('finish', () => this.cleanUp())
    response.once('close', () => this.state === 'sent' && this.cleanUp())

    Reflect.set(request, REFRESH, this)
    noteInfo(request, 'isBackground')
    try {
      // Outside its client's async context, where an ORM would find the client's transaction and join it.
      route.startUp.runInAsyncScope(() =>
        this.server ? this.server.emit('request', request, response) : this.client.server.routing(request, response),
      )
    } catch {
      this.cleanUp()
    }
    return product
  }

  /** The request has passed its hooks, and has `key`. Settles as its handler does. */
  async arrive(reply: FastifyReply, key: string | Bypass, handler: () => unknown): Promise<unknown> {
    const { task, controller } = this
    const { request } = reply
    this.hasArrived = true
    if (key !== task.key.urlKey) return sendToNobody(reply)
    if (this.retakeSlot) await this.retakeSlot()
    if (reply.sent) return reply
    if (this.state !== 'sent') return sendToNobody(reply)

    // Fastify's own signal, in the releases that have one, aborts at `handlerTimeout`.
    const { signal } = request as { signal?: AbortSignal }
    signal?.addEventListener('abort', () => controller.abort(signal.reason))
    Object.defineProperty(request, 'signal', { value: controller.signal, configurable: true })
    const capture = new Capture(task, reply)
    this.state = 'capturing'
    this.handling = { reply, capture }
    // No client reads this response, so it need not wait to be told whether it was stored.
    void capture.product.then(this.resolveProduct, this.rejectProduct).then(() => capture.reportResult(undefined))
    return capture.run(handler)
  }

  /** Its time is up, or the app is closing. What the handler still sends passes the hooks, and is not stored. */
  private abort(): void {
    const { connection, handling } = this
    const { generation, route } = this.task
    const reason: unknown = generation.signal.reason ?? new Closed()
    if (!(reason instanceof Closed)) this.rejectProduct(reason)
    this.cleanUp()
    handling?.capture.abandon()
    // A handler that obeys the signal throws. With this status Fastify does not log that as an error.
    if (handling && !handling.reply.sent) handling.reply.code(CLIENT_LEFT)
    this.controller.abort(reason)
    connection.hangUpOnStream()
    // A handler without a promise may drop its work instead, and only `close` then tells the hooks that it is over.
    const hangUpIfIdle = (): void => void (handling && tapOf(handling.reply).isIdle && connection.hangUp())
    route.cache.runtime.after(route.policy.leaseTime, hangUpIfIdle, { unref: true })
  }

  private cleanUp(): void {
    const { route, generation, key } = this.task
    this.cancelTimer?.()
    generation.signal.removeEventListener('abort', this.onAbort)
    route.closing.removeEventListener('abort', this.onAbort)
    if (this.state !== 'sent') return
    // It did not get to the handler, as behind a one-time token or a rate limit. The old response stays.
    this.state = 'givenUp'
    route.notes.foreground.set(key.urlKey, true)
    this.resolveProduct(undefined)
    const details = { route: route.url, statusCode: this.connection.response.statusCode }
    this.client.log.info(
      details,
      'dogpile: a background request did not reach its handler, so the next client regenerates',
    )
  }
}
