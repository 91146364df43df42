/** Tells the handler's headers from those of hooks. Only the handler's are stored: a hook's belong to one request. */
import type { FastifyReply } from 'fastify'
import { weakTag } from '../protocol/digest'
import { without } from '../protocol/fields'
import { changesBetween, changesTo, type HeaderChanges } from '../replay/header-changes'
import { Replayable } from '../replay/stored-response'
import { dropHeader } from '../tap/internals'
import type { Miss, Seen } from '../verdict/verdict'

/** The response as it would be stored, and what the handler did to the headers in `omitHeaders`. */
export function replayableOf(
  { route, headersBefore }: Miss,
  { status, headers }: Seen,
  payload: Buffer | string | undefined,
): { response: Replayable; omitted: HeaderChanges | undefined } {
  const { omitHeaders } = route.settings
  const text = typeof payload === 'string'
  const bytes = text ? Buffer.from(payload) : (payload ?? Buffer.alloc(0))
  const isSized = !route.headOnly && 'content-length' in headers
  const changes = changesBetween(headersBefore, isSized ? without(headers, 'content-length') : headers)
  const { set, appended, removed } = omitHeaders ? changesTo(changes, (name) => !omitHeaders.includes(name)) : changes
  const hasTag = 'etag' in headers && !omitHeaders?.includes('etag')
  const etag = hasTag || route.headOnly ? undefined : weakTag(bytes)
  return {
    response: new Replayable({ set, appended, removed, status, text, etag }, bytes),
    omitted: omitHeaders && changesTo(changes, (name) => omitHeaders.includes(name)),
  }
}

/**
 * Takes the `Cache-Control` of hooks off the reply, and returns what puts it back unless the handler has set one. Else a
 * handler's `no-store` would not show where a hook has said the same, and `cacheControl` would overrule it.
 */
export function hideHooksControl(reply: FastifyReply): () => void {
  let hidden = reply.getHeader('cache-control')
  dropHeader(reply, 'cache-control')
  return () => {
    const isUnset = !reply.hasHeader('cache-control') && !reply.raw.headersSent
    if (hidden !== undefined && isUnset) reply.raw.setHeader('cache-control', hidden)
    hidden = undefined
  }
}
