/** What a response from the cache tells the browsers and CDNs in front of it: how long to keep it, and by which tags. */
import type { FastifyReply } from 'fastify'
import { type FieldValue, fieldText, httpDate, members, setsCookie } from '../protocol/fields'
import { dropHeader } from '../tap/internals'
import { hasMiddleware } from '../tap/tap'

/** For how many seconds others may keep an error page or a stale response. No purge reaches a browser. */
export const SHORT_LIFETIME = 10

const CONTROL_HEADERS = ['cache-control', 'cdn-cache-control', 'surrogate-control']
const STATES_LIFETIME = /max-?age\s*=/i
const LIFETIME = /^(max-age|s-maxage|stale-while-revalidate)\s*=\s*"?(\d+)"?/i
/** Many servers and CDNs refuse a longer header, and the response with it. */
const MOST_HEADER_BYTES = 16 * 1024
const SPACE_SEPARATED = ['surrogate-key', 'xkey']

/** Cache directives, with no lifetime longer than `seconds`, and without `immutable`. */
export function cutTo(seconds: number, control: FieldValue): string {
  const cut = (all: string, name: string, stated: string): string =>
    Number(stated) > seconds ? `${name}=${seconds}` : all
  return members(control)
    .filter((directive) => directive.toLowerCase() !== 'immutable')
    .map((directive) => directive.replace(LIFETIME, cut))
    .join(', ')
}

/** Cuts every lifetime that the reply states to `SHORT_LIFETIME`. */
export function cutLifetimes(reply: FastifyReply): void {
  for (const name of CONTROL_HEADERS)
    if (reply.hasHeader(name)) reply.header(name, cutTo(SHORT_LIFETIME, reply.getHeader(name)))
  const latest = Date.now() + 1000 * SHORT_LIFETIME
  if ((httpDate(reply.getHeader('expires')) ?? 0) > latest) reply.header('expires', new Date(latest).toUTCString())
}

/** Sets the route's `cacheControl`, unless this visitor gets a cookie: no CDN may keep that. */
export function setCacheControl(reply: FastifyReply, cacheControl: string): void {
  if (setsCookie(reply.getHeaders())) return
  if (hasMiddleware(reply)) undoOnCookie(reply, cacheControl)
  reply.header('cache-control', cacheControl)
}

/** Lets a lifetime that the app states count from now. A CDN would take the entry's `Age` or `Date` off it, and find it over. */
export function restartLifetime(reply: FastifyReply): void {
  if (!statesLifetime(reply)) return
  dropHeader(reply, 'age')
  if (reply.hasHeader('date')) reply.header('date', new Date(Date.now()).toUTCString())
}

/** A response's tags as the `tagHeader` called `name` lists them. Empty if that is too long. */
export function tagList(name: string, tags: readonly string[]): string {
  const escaped = (text: string): string => Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&')
  const encoded = tags.map((tag) => tag.replace(/[^!-+\--~]+/g, escaped))
  return joined(name, encoded)
}

/** Puts `list` after the tags that the handler or a hook has set. False if there is no room for it. */
export function appendTags(reply: FastifyReply, name: string, list: string): boolean {
  const existing = reply.getHeader(name)
  const value = list === '' || existing === undefined ? list : joined(name, [existing, list].flat())
  if (value !== '') reply.header(name, value)
  return value !== ''
}

function joined(name: string, tags: readonly unknown[]): string {
  const value = tags.join(SPACE_SEPARATED.includes(name) ? ' ' : ',')
  return name.length + value.length + 2 > MOST_HEADER_BYTES ? '' : value
}

function statesLifetime(reply: FastifyReply): boolean {
  for (const name of CONTROL_HEADERS) {
    const value = reply.getHeader(name)
    if (value !== undefined && STATES_LIFETIME.test(fieldText(value))) return true
  }
  return reply.hasHeader('expires')
}

/** Takes `cacheControl` off again if a cookie is added. Middleware does that inside `writeHead`, where no wrapper sees it. */
function undoOnCookie(reply: FastifyReply, cacheControl: string): void {
  const { raw } = reply
  const own = reply.getHeader('cache-control')
  for (const method of ['setHeader', 'appendHeader'] as const) {
    const original = raw[method] as (name: string, value: FieldValue) => unknown
    Reflect.set(raw, method, (name: string, value: FieldValue): unknown => {
      const result = original.call(raw, name, value)
      if (!setsCookie({ [name]: value })) return result
      const written = raw.getHeader('cache-control') ?? cacheControl
      const kept = written === cacheControl ? own : written
      dropHeader(reply, 'cache-control')
      if (kept !== undefined) raw.setHeader('cache-control', kept)
      return result
    })
  }
}
