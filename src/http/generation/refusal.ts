import { STATUS_CODES, validateHeaderName, validateHeaderValue } from 'node:http'
import type { FastifyRequest } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { directives, type Fields, fieldText, namesIn } from '../protocol/fields'
import { sentHeader } from '../request/sent-headers'
import type { Replayable } from '../response/stored-response'

const ENDLESS = /^\s*(text\/event-stream|multipart\/x-mixed-replace)/i
const SHAREABLE_DESPITE_AUTHORIZATION = ['public', 'must-revalidate', 's-maxage']

/** Why a response must reach nobody but its own client, if it must. */
export function refusalOf(
  route: CachedRoute,
  request: FastifyRequest,
  status: number,
  headers: Fields,
): string | undefined {
  const named = namesIn(headers['cache-control'])
  const { user } = route.settings
  if (setsCookie(headers)) return 'set-cookie'
  if (status < 200 || status === 206 || status === 304 || route.statuses?.has(status) === false) return 'status'
  if (named.includes('no-store')) return 'no-store'
  if (named.includes('private') && !user) return 'private'
  if (namesIn(headers.vary).includes('*')) return 'vary'
  if (ENDLESS.test(fieldText(headers['content-type']))) return 'event-stream'
  if (!canBeWritten(headers)) return 'bad-header'
  if (!route.followsHeaders) return undefined

  const control = directives(headers['cache-control'])
  if (control.has('must-understand') && !(status in STATUS_CODES)) return 'status'
  // RFC 9111 §3.5.
  const authorized = !user && sentHeader(request, 'authorization') !== undefined
  return authorized && !SHAREABLE_DESPITE_AUTHORIZATION.some((name) => control.has(name)) ? 'authorization' : undefined
}

export function setsCookie(headers: Fields): boolean {
  return Object.entries(headers).some(([name, value]) => /^set-cookie2?$/i.test(name) && fieldText(value) !== '')
}

/** Node checks headers only when it writes them, and one that it rejects would fail every hit. */
function canBeWritten(headers: Fields): boolean {
  try {
    for (const [name, value] of Object.entries(headers)) {
      validateHeaderName(name)
      validateHeaderValue(name, fieldText(value))
    }
    return true
  } catch {
    return false
  }
}

/** Whether replaying `response` would reuse a CSP nonce of this request. Helmet sends one with plain data too. */
export function holdsNonce(response: Replayable, headers: Fields): boolean {
  const policies =
    fieldText(headers['content-security-policy']) + fieldText(headers['content-security-policy-report-only'])
  const nonces = Array.from(policies.matchAll(/'nonce-([^']+)'/gi), ([, nonce]) => nonce as string)
  if (nonces.length === 0) return false
  // In markup a nonce may be escaped, and in an encoded body it can't be seen.
  if (/html|xml/i.test(fieldText(headers['content-type'])) || response.headers['content-encoding']) return true
  const stored = JSON.stringify(response.headers)
  return nonces.some((nonce) => stored.includes(nonce) || response.body.bytes.includes(nonce))
}
