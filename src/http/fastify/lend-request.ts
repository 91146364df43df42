/**
 * One request with two replies: its client's, and that of a handler in the background. The handler and all hooks get the
 * request itself, since apps key WeakMaps by it. Fastify keeps a reply's progress on its request, so there the client's
 * reply gets a copy. Whatever is added here needs a probe in `probes.ts`.
 */
import type { IncomingMessage } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { timedOut } from '../generation/held-reply'
import { copyOf, type Hook, rehook, slotOf } from './internals'

/** The parts of a request that differ between the two. */
interface Face {
  readonly raw: unknown
  readonly additionalHeaders?: object | undefined
}

/** On the copy, the request. On the request, its client's reply, and what it has been lent. */
const ORIGINAL = Symbol('fastify-dogpile.original')
const CLIENT = Symbol('fastify-dogpile.client')
const LENT = Symbol('fastify-dogpile.lent')

type Shared = FastifyRequest & {
  [CLIENT]: FastifyReply
  [LENT]: { readonly raw: IncomingMessage; readonly signal: AbortSignal }
}

const SIGNAL: PropertyDescriptor = {
  configurable: true,
  get(this: Shared): AbortSignal {
    return this.raw === this[LENT].raw ? this[LENT].signal : this[CLIENT].request.signal
  },
}

const TIMER_SLOT = 'fastify.request.timeoutTimer'
const TIMER: PropertyDescriptor = {
  get: () => undefined,
  // The timer clears its slot when it fires. So does `hijack` on the handler's reply, which is not to count.
  set(this: Shared, cleared: unknown): void {
    const client = this[CLIENT]
    if (timedOut(client)) Reflect.set(client.request, slotOf(this, TIMER_SLOT) as symbol, cleared)
  },
}

/** From then on the request has `raw` and `signal` in place of its client's. */
export type Lend = (raw: IncomingMessage, signal: AbortSignal) => void

/** Gives the client's reply its copy of the request. Call it before that reply is sent. */
export function setClientApart(reply: FastifyReply): Lend {
  const { request } = reply
  const copy = copyOf(request)
  Object.defineProperty(copy, ORIGINAL, { value: request, configurable: true })
  Object.defineProperty(request, CLIENT, { value: reply, configurable: true })
  passOriginal(copy)
  reply.request = copy
  moveTimer(request, copy)
  // Fastify takes its `onTimeout` hooks off a connection when the request noted there has been answered.
  const noted: { request?: FastifyRequest } | undefined = Reflect.get(Object(request.raw.socket), '_meta')
  if (noted?.request === request) noted.request = copy
  return (raw, signal) => {
    const { additionalHeaders }: Face = request
    show(request, { raw, additionalHeaders: additionalHeaders && { ...additionalHeaders } })
    Object.defineProperties(request, { [LENT]: { value: { raw, signal }, configurable: true }, signal: SIGNAL })
  }
}

function show(request: FastifyRequest, { raw, additionalHeaders }: Face): void {
  Object.assign(request, { raw, additionalHeaders })
}

/** The handler is shown the old response's ETag. @fastify/etag must not answer that with a 304 to the client. */
function withOriginal(hook: Hook): Hook {
  return (copy, ...rest) => {
    const request: FastifyRequest = Reflect.get(copy, ORIGINAL) ?? copy
    const { raw, additionalHeaders }: Face = request
    show(request, copy)
    try {
      return hook(request, ...rest)
    } finally {
      show(request, { raw, additionalHeaders })
    }
  }
}

const passOriginal = rehook(({ onSend, onError, onResponse }) => ({
  onSend: onSend?.map(withOriginal) ?? null,
  onError: onError?.map(withOriginal) ?? null,
  onResponse: onResponse?.map(withOriginal) ?? null,
}))

/** Fastify drops a response whose request's `handlerTimeout` timer changes under it. That timer is the client's alone. */
function moveTimer(request: FastifyRequest, copy: FastifyRequest): void {
  const slot = slotOf(request, TIMER_SLOT)
  if (!slot) return
  Object.defineProperty(request, slot, TIMER)
  copy.raw.once('close', () => clearTimeout(Reflect.get(copy, slot)))
}
