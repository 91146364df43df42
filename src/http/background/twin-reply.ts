import type { ServerResponse } from 'node:http'
import type { FastifyReply } from 'fastify'
import { copyOf } from '../fastify/internals'
import { shareTags } from '../reply-tags'

/** Deep enough for a list in the headers, and for a plugin's collection in its own state. */
const DEPTH = 2

/** A reply with all that hooks have done to `reply` so far, which writes to `raw`. */
export function twinOf(reply: FastifyReply, raw: ServerResponse): FastifyReply {
  const twin = copyOf(reply)
  // @fastify/cookie keeps a hook's cookies in a Map, and empties that as the client's reply is sent. Shared, the twin
  // would find no cookie, and a page with that visitor's token would be stored.
  separate(twin, DEPTH)
  twin.raw = raw
  twin.log = reply.log
  // The not-found handler would run the `preHandler` hooks again, for a page that is never stored.
  const notFound = (): FastifyReply => twin.code(404).send()
  twin.callNotFound = notFound
  shareTags(reply, twin)
  return twin
}

/** Replaces the plain containers in `holder` by copies. */
function separate(holder: object, depth: number): void {
  for (const key of Reflect.ownKeys(holder)) {
    const copy = containerCopy(Object.getOwnPropertyDescriptor(holder, key)?.value)
    if (copy && Reflect.set(holder, key, copy) && depth > 1) separate(copy, depth - 1)
  }
}

function containerCopy(value: unknown): object | undefined {
  if (typeof value !== 'object' || value === null) return undefined
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype === Array.prototype) return [...(value as unknown[])]
  if (prototype === Map.prototype) return new Map(value as Map<unknown, unknown>)
  if (prototype === Set.prototype) return new Set(value as Set<unknown>)
  return prototype === Object.prototype || prototype === null ? copyOf(value) : undefined
}
