/** Whether anyone still waits for a reply. */
import type { FastifyReply } from 'fastify'
import { contextOf } from './internals'

/** The status that access logs know for a request whose client has left. No client ever receives it. */
export const CLIENT_LEFT = 499
const TIMED_OUT = 'FST_ERR_HANDLER_TIMEOUT'

export function clientLeft({ request }: FastifyReply): boolean {
  return request.raw.aborted || request.raw.socket?.destroyed === true
}

/** Ends a request without its handler. It is still sent, since hooks release in `onSend` what they took in `preHandler`. */
export function sendToNobody(reply: FastifyReply): FastifyReply {
  return reply.code(CLIENT_LEFT).send()
}

/** Whether something else, such as `handlerTimeout`, has answered the request or begun to. */
export function answeredElsewhere(reply: FastifyReply): boolean {
  return reply.sent || timedOut(reply)
}

/** Calls a handler after a wait, unless the request was answered meanwhile. An async function returns this to Fastify. */
export function runUnlessAnswered(reply: FastifyReply, handler: () => unknown): unknown {
  const returned = answeredElsewhere(reply) ? undefined : handler()
  // A handler that returns nothing sends later, and Fastify must not take the end of the promise for its answer.
  return returned === undefined ? reply : returned
}

export function timedOut({ request }: FastifyReply): boolean {
  return Boolean(contextOf(request).handlerTimeout) && request.signal.reason?.code === TIMED_OUT
}

/** Keeps the route's `handlerTimeout` for a held reply, which Fastify's own timer takes for sent. */
export function onHandlerTimeout(reply: FastifyReply, expire: (error: Error) => void): NodeJS.Timeout | undefined {
  const { handlerTimeout } = contextOf(reply.request)
  if (!handlerTimeout) return undefined
  const message = `Request timed out after ${handlerTimeout} ms on route '${reply.request.routeOptions.url}'`
  // Just after Fastify's, which would otherwise find the reply no longer held, and answer in place of the old response.
  const delay = Math.max(0, handlerTimeout - reply.elapsedTime) + 2
  return setTimeout(() => expire(Object.assign(new Error(message), { code: TIMED_OUT, statusCode: 503 })), delay)
}

/**
 * Calls back when the response has been sent or its client has left. A response that is queued behind another on its
 * connection emits no `close` when the client leaves, so the socket is watched for it.
 */
export function onceClosed(reply: FastifyReply, listener: () => void): void {
  const { raw } = reply
  const { socket } = reply.request.raw
  if (clientLeft(reply) || raw.writableFinished) return void listener()
  if (raw.socket) return void raw.once('close', listener)
  const closed = (): void => {
    socket.off('close', closed)
    raw.off('close', closed)
    listener()
  }
  // A client may pipeline any number of requests, and Node would warn of the eleventh listener.
  socket.setMaxListeners(0).on('close', closed)
  raw.on('close', closed)
}
