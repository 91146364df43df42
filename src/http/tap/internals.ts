/**
 * What caching needs of Fastify beyond its documented interface. A response must be seen before every `onSend` hook and
 * again after the last, and Fastify offers neither place. Whatever is added here needs a probe in `probes.ts`.
 */
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'

export type Done = (error?: unknown, payload?: unknown) => void
export type Hook = (request: FastifyRequest, reply: FastifyReply, payload: unknown, done: Done) => void

/** What a route's requests share. Fastify reads the hooks from here each time it runs them. */
export interface RouteContext {
  readonly onSend: readonly Hook[] | null
  readonly onError: readonly Hook[] | null
  readonly onResponse: readonly Hook[] | null
  readonly handlerTimeout?: number
}

/** Sees one request's response at both ends of its `onSend` hooks. */
export interface Tap {
  beforeOnSend?(payload: unknown, done: Done): void
  afterOnSend(payload: unknown, done: Done): void
  onError?(error: unknown): void
}

let contextKey: symbol | undefined
const TAP = Symbol('fastify-dogpile.tap')

function tapOf(request: FastifyRequest): Tap | undefined {
  return (request as { [TAP]?: Tap })[TAP]
}

function contextKeyOf(request: FastifyRequest): symbol {
  if (contextKey === undefined || !(contextKey in request)) {
    contextKey = slotOf(request, 'fastify.context')
    if (contextKey === undefined) throw new Error("A request no longer carries its route's context")
  }
  return contextKey
}

export function contextOf(request: FastifyRequest): RouteContext {
  return slotsOf(request)[contextKeyOf(request)] as RouteContext
}

function slotsOf(request: FastifyRequest): Record<symbol, RouteContext> {
  return request as unknown as Record<symbol, RouteContext>
}

export function onSendCount(request: FastifyRequest): number {
  return contextOf(request).onSend?.length ?? 0
}

const first: Hook = (request, _reply, payload, done) => {
  const tap = tapOf(request)
  if (tap?.beforeOnSend) tap.beforeOnSend(payload, done)
  else done()
}

const last: Hook = (request, _reply, payload, done) => tapOf(request)?.afterOnSend(payload, done)

const onError: Hook = (request, _reply, error, done) => {
  tapOf(request)?.onError?.(error)
  done()
}

type Rehook = (request: FastifyRequest) => void

/** What it returns gives one request a copy of its route's context with other hooks. Other requests never run those. */
export function rehook(hooksOf: (context: RouteContext) => Partial<RouteContext>): Rehook {
  const copies = new WeakMap<RouteContext, RouteContext>()
  return (request) => {
    const context = contextOf(request)
    if (!copies.has(context)) copies.set(context, Object.assign(copyOf(context), hooksOf(context)))
    slotsOf(request)[contextKeyOf(request)] = copies.get(context) as RouteContext
  }
}

/** With its prototype: the context that `callNotFound` switches to inherits all but its `onSend` hooks. */
export function copyOf<T extends object>(original: T): T {
  return Object.create(Object.getPrototypeOf(original), Object.getOwnPropertyDescriptors(original))
}

const addTapHooks = rehook((context) => ({
  onSend: [first, ...(context.onSend ?? []), last],
  onError: [onError, ...(context.onError ?? [])],
}))

export function tapResponse(request: FastifyRequest, tap: Tap): void {
  addTapHooks(request)
  ;(request as { [TAP]?: Tap })[TAP] = tap
}

/** What it returns makes `hook` a request's first `onSend` hook. */
export function firstOnSend(hook: Hook): Rehook {
  return rehook((context) => ({ onSend: [hook, ...(context.onSend ?? [])] }))
}

/** What it returns makes `hook` a request's last `onSend` hook. */
export function lastOnSend(hook: Hook): Rehook {
  return rehook((context) => ({ onSend: [...(context.onSend ?? []), hook] }))
}

/** What it returns makes `hook` a request's first `onError` hook. */
export function firstOnError(hook: Hook): Rehook {
  return rehook((context) => ({ onError: [hook, ...(context.onError ?? [])] }))
}

/** From an `onRoute` hook: calls `change` when all those have run, and before Fastify reads the route's own hooks. */
export function afterOnRoute(scope: FastifyInstance, change: () => void): void {
  scope.after(async () => change())
}

const NO_RESPONSE = { removeHeader(): void {} } as unknown as FastifyReply['raw']

/** Node takes `removeHeader` as an order to write no Date or framing of its own, so it is told only if it has to be. */
export function dropHeader(reply: FastifyReply, name: string): void {
  const { raw } = reply
  if (raw.hasHeader(name)) raw.removeHeader(name)
  reply.raw = NO_RESPONSE
  try {
    reply.removeHeader(name)
  } finally {
    reply.raw = raw
  }
}

/** One of the symbols under which Fastify keeps the state of a request or reply. */
export function slotOf(holder: object, description: string): symbol | undefined {
  return Object.getOwnPropertySymbols(holder).find((key) => key.description === description)
}

function setSlot(reply: FastifyReply, description: string, value: unknown): void {
  const slot = slotOf(reply, description)
  if (slot) Reflect.set(reply, slot, value)
}

/** Sends whatever was thrown to the error handler. `send` alone would take all but an `Error` for a body. */
export function sendThrown(reply: FastifyReply, thrown: unknown): void {
  setSlot(reply, 'fastify.reply.isError', true)
  reply.send(thrown)
}

/** Each error uses up an error handler, and the last resort keeps the reply's status. After this, the next is the first. */
export function forgetError(reply: FastifyReply): void {
  setSlot(reply, 'fastify.reply.nextErrorHandler', undefined)
}

/** Undoes `reply.code`, whose status `reply.redirect` would use in place of its 302. */
export function forgetStatus(reply: FastifyReply): void {
  setSlot(reply, 'fastify.reply.hasStatusCode', false)
  reply.raw.statusCode = 200
}

/** The objects behind `request.headers`: a custom validator, or a hook that assigns to it, adds the second. */
export function headerStores(request: FastifyRequest): Record<string, unknown>[] {
  const added = Reflect.get(request, 'additionalHeaders') as Record<string, unknown> | undefined
  return added ? [request.raw.headers, added] : [request.raw.headers]
}
