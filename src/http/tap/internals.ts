/**
 * The private parts of Fastify's requests and replies that caching needs. Each has a probe in `probes.ts`, which runs if the
 * app has a cached route. `reply.cached` runs unprobed, so where a part is missing these do nothing, and never throw.
 */
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Fields } from '../protocol/fields'

export type Done = (error?: unknown, payload?: unknown) => void
export type Hook = (request: FastifyRequest, reply: FastifyReply, payload: unknown, done: Done) => void

/** What a route's requests share. Fastify reads the hooks from here each time it runs them. */
interface RouteContext {
  readonly onSend?: readonly Hook[] | null
  readonly onError?: readonly Hook[] | null
  readonly handlerTimeout?: number
}

const NO_CONTEXT: RouteContext = {}
let contextSlot: symbol | undefined

export function contextOf(request: FastifyRequest): RouteContext {
  if (contextSlot === undefined || !(contextSlot in request)) contextSlot = slotOf(request, 'fastify.context')
  return contextSlot ? (request as unknown as Record<symbol, RouteContext>)[contextSlot] || NO_CONTEXT : NO_CONTEXT
}

/** Each route's context has one copy with the tap's hooks. A copy maps to itself. */
const copies = new WeakMap<RouteContext, RouteContext>()

/** Puts hooks around this request's own, by giving it a copy of its route's context. Other requests never run them. */
export function surroundHooks(request: FastifyRequest, hooks: Record<'first' | 'last' | 'onError', Hook>): void {
  const context = contextOf(request)
  let copy = copies.get(context)
  if (!copy) {
    // With its prototype, since the context that `callNotFound` switches to inherits all but its `onSend` hooks.
    copy = Object.create(Object.getPrototypeOf(context), Object.getOwnPropertyDescriptors(context)) as RouteContext
    Object.assign(copy, {
      onSend: [hooks.first, ...(context.onSend ?? []), hooks.last],
      onError: [hooks.onError, ...(context.onError ?? [])],
    })
    copies.set(context, copy).set(copy, copy)
  }
  if (contextSlot) (request as unknown as Record<symbol, RouteContext>)[contextSlot] = copy
}

const NO_RESPONSE = { removeHeader(): void {} } as unknown as FastifyReply['raw']

/** `reply.removeHeader`, but Node is told only of a header that it has. Else it would write no Date or framing of its own. */
export function dropHeader(reply: FastifyReply, name: string): void {
  const { raw } = reply
  if (raw.hasHeader(name) && !raw.headersSent) raw.removeHeader(name)
  reply.raw = NO_RESPONSE
  try {
    reply.removeHeader(name)
  } catch {
    reply.raw = raw
    reply.removeHeader(name)
  }
  reply.raw = raw
}

/** Has the next error handled as a first one. Each error uses up an error handler, and only the first runs `onError` hooks. */
export function forgetError(reply: FastifyReply): void {
  setSlot(reply, 'fastify.reply.nextErrorHandler', undefined)
}

/** Undoes `reply.code`, whose status `reply.redirect` would use in place of its 302. */
export function forgetStatus(reply: FastifyReply): void {
  setSlot(reply, 'fastify.reply.hasStatusCode', false)
  reply.raw.statusCode = 200
}

const CONDITIONS = ['if-none-match', 'if-modified-since']

/** Gives a request this method, and the `If-None-Match` and `If-Modified-Since` of `conditions` in place of its own. */
export function showRequestAs(request: FastifyRequest, method: string, conditions: Fields): void {
  request.raw.method = method
  // A custom validator, or a hook that assigns to `request.headers`, adds the second object.
  for (const headers of [request.raw.headers, Reflect.get(request, 'additionalHeaders')]) {
    for (const name of CONDITIONS) {
      if (!headers || headers[name] === conditions[name]) continue
      if (conditions[name] === undefined) delete headers[name]
      else headers[name] = conditions[name]
    }
  }
}

/** One of the symbols under which Fastify keeps an object's state. */
export function slotOf(holder: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(holder).find((key) => key.description === description)
}

function setSlot(reply: FastifyReply, description: string, value: unknown): void {
  const slot = slotOf(reply, description)
  if (slot) Reflect.set(reply, slot, value)
}
