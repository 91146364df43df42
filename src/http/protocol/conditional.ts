import type { FastifyReply } from 'fastify'
import { fieldText, httpDate, members } from './fields'

const CONTENT_HEADERS = ['content-type', 'content-length', 'content-encoding', 'content-range']

/** Makes the reply a 304 if its validators show that the client has this response already (RFC 9111 §4.3.2). */
export function answerNotModified(reply: FastifyReply): boolean {
  if (!clientHasIt(reply)) return false
  reply.code(304)
  for (const name of CONTENT_HEADERS) reply.removeHeader(name)
  return true
}

function clientHasIt(reply: FastifyReply): boolean {
  const { 'if-none-match': tags, 'if-modified-since': since } = reply.request.headers
  if ((tags === undefined && since === undefined) || reply.statusCode >= 300) return false
  if (reply.request.method !== 'GET' && reply.request.method !== 'HEAD') return false
  if (tags !== undefined) {
    const current = opaque(fieldText(reply.getHeader('etag')).trim())
    return members(tags).some((tag) => tag === '*' || opaque(tag) === current)
  }
  const modified = httpDate(reply.getHeader('last-modified') ?? reply.getHeader('date'))
  return modified !== undefined && modified <= (httpDate(since) ?? -Infinity)
}

/** An entity tag without its weakness mark. */
export function opaque(tag: string): string {
  return tag.startsWith('W/') ? tag.slice(2) : tag
}
