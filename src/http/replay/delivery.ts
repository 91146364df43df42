/** What a response from an entry with a fixed ttl tells browsers and CDNs about how long they may keep it. */
import type { FastifyReply } from 'fastify'
import { dropHeader, lastOnSend } from '../fastify/internals'
import { fieldText, setsCookie } from '../protocol/fields'
import { isWriteHeadWrapped, undoOnCookie } from './middleware'

const CONTROL_HEADERS = ['cache-control', 'cdn-cache-control', 'surrogate-control']
const LIFETIME = /max-?age\s*=/i

/** The `cacheControl` of replies that are in their hooks, and the status that they had before. */
const awaited = new WeakMap<FastifyReply, { readonly cacheControl: string; readonly status: number }>()

/** Sets the route's `cacheControl`, unless a hook has given this one visitor a cookie, which no CDN may keep. */
export function setCacheControl(reply: FastifyReply, cacheControl: string | undefined): void {
  if (cacheControl !== undefined && !setsCookie(reply.getHeaders())) reply.header('cache-control', cacheControl)
}

/**
 * The entry lives for an hour, and the app says `max-age=60`. From its second minute, a CDN would find each response
 * stale on arrival, by its `Age` or by a stored `Date`. So the app's lifetime counts from when the response is sent.
 */
export function stateLifetime(reply: FastifyReply, cacheControl: string | undefined): void {
  if (cacheControl !== undefined && isWriteHeadWrapped(reply)) undoOnCookie(reply, cacheControl)
  setCacheControl(reply, cacheControl)
  if (!statesLifetime(reply)) return
  dropHeader(reply, 'age')
  if (reply.hasHeader('date')) reply.header('date', new Date(Date.now()).toUTCString())
}

/** As `stateLifetime`, once the `onSend` hooks have had their say. */
export function stateLifetimeLast(reply: FastifyReply, cacheControl: string | undefined, hasHooks: boolean): void {
  if (!hasHooks) return void stateLifetime(reply, cacheControl)
  if (cacheControl !== undefined) awaited.set(reply, { cacheControl, status: reply.statusCode })
  stateAfterHooks(reply.request)
}

/** For a reply that has become an error page since `stateLifetimeLast`. */
export function forgetCacheControl(reply: FastifyReply): void {
  awaited.delete(reply)
}

/** Whether the reply is still the response that had `status`. A hook may have failed, or turned the visitor away. */
export function isStill(reply: FastifyReply, status: number): boolean {
  const { statusCode } = reply
  return statusCode === status || statusCode === 304 || statusCode === 206
}

const stateAfterHooks = lastOnSend((_request, reply, _payload, done) => {
  const stored = awaited.get(reply)
  stateLifetime(reply, stored && isStill(reply, stored.status) ? stored.cacheControl : undefined)
  done()
})

function statesLifetime(reply: FastifyReply): boolean {
  for (const name of CONTROL_HEADERS) {
    const value = reply.getHeader(name)
    if (value !== undefined && LIFETIME.test(fieldText(value))) return true
  }
  return reply.hasHeader('expires')
}
