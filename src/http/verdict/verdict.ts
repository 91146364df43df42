import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { FastifyRequest } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { controlOf } from '../protocol/control'
import { type Fields, fieldText, namesIn, setsCookie } from '../protocol/fields'
import { sentHeader } from '../request/sent-headers'
import type { Replayable } from '../response/stored-response'

const ENDLESS = /^\s*(text\/event-stream|multipart\/x-mixed-replace)/i
const SHAREABLE_DESPITE_AUTHORIZATION = ['public', 'must-revalidate', 's-maxage']
/** The statuses of RFC 9110, whose rules for caching are the ones that the plugin implements. */
const UNDERSTOOD = /^(20[0-5]|30[0-378]|40\d|41[0-7]|42[126]|50[0-5])$/

/** Why a response must reach nobody but its own client, if it must. */
export function refusalOf(
  route: CachedRoute,
  request: FastifyRequest,
  status: number,
  headers: Fields,
): string | undefined {
  const { user, controlHeaders } = route.settings
  const { directives: control, names: named } = controlOf(headers, controlHeaders)
  // RFC 9111 §5.2.2.3: beside this, `no-store` is meant for the caches that don't know the status.
  const mustUnderstand = route.followsHeaders && control.has('must-understand')
  if (setsCookie(headers)) return 'set-cookie'
  if (status < 200 || status === 206 || status === 304 || route.statuses?.has(status) === false) return 'status'
  if (mustUnderstand && !UNDERSTOOD.test(String(status))) return 'status'
  if (named.includes('no-store') && !mustUnderstand) return 'no-store'
  if (named.includes('private') && !user) return 'private'
  if (namesIn(headers.vary).includes('*')) return 'vary'
  if (ENDLESS.test(fieldText(headers['content-type']))) return 'event-stream'
  if (!canBeWritten(headers)) return 'bad-header'
  if (!route.followsHeaders) return undefined

  // RFC 9111 §3.5.
  const authorized = !user && sentHeader(request, 'authorization') !== undefined
  return authorized && !SHAREABLE_DESPITE_AUTHORIZATION.some((name) => control.has(name)) ? 'authorization' : undefined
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
  if (policies === '') return false
  const nonces = Array.from(policies.matchAll(/'nonce-([^']+)'/gi), ([, nonce]) => nonce as string)
  if (nonces.length === 0) return false
  // In markup a nonce may be escaped, and in an encoded body it can't be seen.
  if (/html|xml/i.test(fieldText(headers['content-type'])) || response.headers['content-encoding']) return true
  const stored = JSON.stringify(response.headers)
  return nonces.some((nonce) => stored.includes(nonce) || response.body.bytes.includes(nonce))
}
