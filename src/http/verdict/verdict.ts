/** The one place that decides whether a response is stored. It changes nothing. */
import { validateHeaderName, validateHeaderValue } from 'node:http'
import type { FastifyRequest } from 'fastify'
import { merged } from '../../base/merged'
import type { Entry } from '../../cache/job'
import { credentialOf } from '../key/credentials'
import { sentHeader } from '../key/sent-headers'
import type { Selectors, VariantKey } from '../key/variants'
import { controlOf } from '../protocol/control'
import { type Fields, type FieldValue, fieldText, namesIn, setsCookie } from '../protocol/fields'
import { ageOf } from '../protocol/freshness'
import { changesBetween } from '../replay/header-changes'
import { isRedirect, type Replayable, type StoredResponse } from '../replay/stored-response'
import type { CachedRoute } from '../route/cached-route'
import { hasFailed, type Thrown } from './failure'
import { isServable, type Lifetime, lifetimeOf, windowsOf } from './lifetime'

/** A request whose handler runs for the cache, as it was before that. */
export interface Miss {
  readonly route: CachedRoute
  readonly request: FastifyRequest
  readonly selectors: Selectors
  readonly key: VariantKey
  /** Requests for other URLs may have the same key. */
  readonly sharesKey: boolean
  readonly previous: Entry<StoredResponse> | undefined
  /** The reply's headers before the handler ran. With `cacheControl`, they lack the `Cache-Control` of hooks. */
  readonly headersBefore: Fields
  readonly startedAt: number
  /** Nothing will be stored, as for `verify`. */
  readonly isBypass: boolean
  /** For how many milliseconds it waited for other generations. */
  readonly waited: number
}

/** What has been seen of its response so far. */
export interface Seen {
  /** The handler's head. */
  status: number
  headers: Fields
  thrown?: Thrown | undefined
  /** From `reply.cacheTtl`. */
  ttl?: number | undefined
  /** `unread` is a stream, or what Fastify will refuse. `no-room` is a stream that others left no memory for. */
  body: 'whole' | 'unread' | 'no-room' | 'broken'
  /** The response as it would be stored, and the head after the `onSend` hooks. */
  final?: { readonly response: Replayable; readonly status: number; readonly headers: Fields } | undefined
  /** The way by which it left without passing the hooks, such as `hijack`. */
  exit?: string | undefined
}

export type Verdict = Store | Refuse | { readonly kind: 'fail' }

export interface Store {
  readonly kind: 'store'
  readonly lifetime: Lifetime
  /** How old the response is already, in milliseconds. */
  readonly age: number
}

export interface Refuse {
  readonly kind: 'refuse'
  /** The `detail` of its `Cache-Status`. */
  readonly reason: string
  /** `request` leaves the key as it is. `everyone` drops the old response, and later requests generate without the lock. */
  readonly scope: 'request' | 'everyone'
}

/** After so many refusals in a row, or one of a request that has queued so long, they are taken to be everyone's. */
const MOST_REFUSALS = 3
const LONGEST_QUEUE = 1000
export const FORBIDDING = ['no-store', 'private', 'vary']
const ENDLESS = /^\s*(text\/event-stream|multipart\/x-mixed-replace)/i
const SHAREABLE_DESPITE_AUTHORIZATION = ['public', 'must-revalidate', 's-maxage']
/** The statuses of RFC 9110, whose rules for caching are the ones that the plugin implements. */
const UNDERSTOOD = /^(20[0-5]|30[0-378]|40\d|41[0-7]|42[126]|50[0-5])$/

/** It is asked before the `onSend` hooks, where `store` only means that nothing is against it yet, and again after them. */
export function verdictOn(miss: Miss, seen: Seen): Verdict {
  const { route } = miss
  const { status, thrown, final } = seen
  const refuse = (reason: string): Refuse => ({ kind: 'refuse', reason, scope: scopeOf(miss, seen, reason) })
  if (seen.body === 'broken' || (hasFailed(status, thrown) && !isStorableFailure(miss, seen))) return { kind: 'fail' }
  if (seen.exit) return refuse(seen.exit)
  // What an error handler makes of an error is a page only if it is an error page.
  if (thrown && status < 400) return refuse('error')

  const headers = countedHeaders(route, seen)
  const refusal = refusalOf(miss, status, headers)
  if (refusal) return refuse(refusal)
  // Its own client was turned away after all. That may be the handler's doing as well as a hook's.
  if (final && final.status >= 400 && status < 400) return refuse('hook')
  if (final && holdsNonce(final.response, headers)) return refuse('nonce')
  const age = ageIn(miss, seen)
  const lifetime = lifetimeOf(route, status, headers, age, seen.ttl)
  if (seen.ttl === 0) return refuse('ttl')
  // A hook may yet add freshness. A stream is not read on that chance.
  if (!lifetime && (final || seen.body !== 'whole')) return refuse('no-freshness')
  if (seen.body !== 'whole') return refuse('body')
  if (final && displacesPage(miss, status) && mayPassLockOn(miss)) return refuse('redirect')
  return { kind: 'store', lifetime: lifetime ?? {}, age }
}

/** Whether a response answers only the URL that made it. A redirect is often made from the part that the key leaves out. */
export function isForOneUrl(miss: Miss, status: number): boolean {
  return miss.sharesKey && isRedirect(status)
}

/** Why the handler's own headers would be refused, without its cookies and without what hooks did. */
export function handlersRefusal(miss: Miss, seen: Seen): string | undefined {
  const { 'set-cookie': _, 'set-cookie2': __, ...headers } = setByHandler(miss, seen)
  return refusalOf(miss, seen.status, headers)
}

/** A failure is stored if `statuses` or its own headers ask for that, and no old response can do better. */
function isStorableFailure(miss: Miss, seen: Seen): boolean {
  const { route, previous } = miss
  const { status, headers } = seen
  if (seen.thrown || seen.exit || miss.isBypass) return false
  if (!route.followsHeaders) return route.statuses?.has(status) === true
  if (previous && previous.staleAt + windowsOf(route, previous.value).staleIfError > Date.now()) return false
  return !refusalOf(miss, status, headers) && lifetimeOf(route, status, headers, ageIn(miss, seen))?.use === 'store'
}

/** The handler's headers, and what the hooks added or changed. */
function countedHeaders(route: CachedRoute, { headers, final }: Seen): Fields {
  if (!final) return headers
  const counted: Record<string, FieldValue> = merged(headers, final.headers)
  // Our own ETag is no validator of the handler's, and `cacheControl` overrules a hook.
  counted.etag = headers.etag
  if (route.settings.cacheControl) counted['cache-control'] = headers['cache-control']
  return counted
}

function ageIn({ route, startedAt }: Miss, { headers: { age, date } }: Seen): number {
  return ageOf({ age, date: route.followsHeaders ? date : undefined }, startedAt, Date.now())
}

/** Why a response with this head must reach nobody but its own client, if it must. */
function refusalOf({ route, request }: Miss, status: number, headers: Fields): string | undefined {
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
function holdsNonce(response: Replayable, headers: Fields): boolean {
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

/** Whether a redirect for one URL would take the place of a page that the other URLs are being served. */
function displacesPage(miss: Miss, status: number): boolean {
  const { route, previous } = miss
  return isForOneUrl(miss, status) && isServable(route, previous) && !isRedirect(previous.value.head.status)
}

function scopeOf(miss: Miss, seen: Seen, reason: string): Refuse['scope'] {
  const { route, previous } = miss
  const cause = causeOf(miss, seen, reason)
  // While an old response of the same kind is being served, nobody queues for the lock.
  const isOldServed = isServable(route, previous) && previous.value.head.status === seen.status
  return (cause !== 'handler' && isOldServed) || (cause === 'request' && mayPassLockOn(miss)) ? 'request' : 'everyone'
}

/**
 * What brought a refusal about.
 * - `handler`: its answer. The old response is outdated, and the next one will be refused too.
 * - `cookie`: the handler set one. That outdates nothing, but the next response is likely to have one too.
 * - `request`: a hook, the caller's credentials or its URL. The next request may well be stored.
 */
function causeOf(miss: Miss, seen: Seen, reason: string): 'handler' | 'cookie' | 'request' {
  const { route, request } = miss
  if (reason === 'redirect' || (reason === 'hook' && !seen.exit) || seen.body === 'no-room') return 'request'
  if (reason === 'status' && isForOneUrl(miss, seen.status)) return 'request'
  if (!['set-cookie', 'authorization', ...FORBIDDING].includes(reason)) return 'handler'
  const own = handlersRefusal(miss, seen)
  if (own === undefined || own === 'authorization') return setsCookie(setByHandler(miss, seen)) ? 'cookie' : 'request'
  const isSignedIn = route.settings.shared && credentialOf(route, request) !== undefined
  return isSignedIn && FORBIDDING.includes(own) ? 'request' : 'handler'
}

/** Passing the lock on must end. If a hook gives every response a cookie, each waiter wins it in turn, and the last waits for all. */
function mayPassLockOn({ route, key, waited }: Miss): boolean {
  return (route.notes.refusals.get(key.current) ?? 0) + 1 < MOST_REFUSALS && waited < LONGEST_QUEUE
}

function setByHandler({ headersBefore }: Miss, { headers }: Seen): Fields {
  const { set, appended } = changesBetween(headersBefore, headers)
  return Object.fromEntries([...set, ...appended])
}
