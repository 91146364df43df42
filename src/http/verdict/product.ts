/** What the cache is handed for each verdict, and what the route notes of it. `sent` are the reply's headers as they are by then. */
import { merged } from '../../base/merged'
import type { Product } from '../../cache/job'
import { THE_URL } from '../key/variants'
import { digest } from '../protocol/digest'
import { type Fields, fieldText, namesIn } from '../protocol/fields'
import { Replayable } from '../replay/stored-response'
import { sharedError } from './failure'
import { outlivingVariants } from './lifetime'
import { FORBIDDING, handlersRefusal, isForOneUrl, type Miss, type Refuse, type Seen, type Store } from './verdict'

const NO_RESPONSE = new Replayable({ status: 503, text: false, set: [], appended: [], removed: [] }, Buffer.alloc(0))

export function storedProduct(miss: Miss, seen: Seen, { lifetime, age }: Store, tags: readonly string[]): Product {
  const { route, key } = miss
  const { response, headers } = seen.final as NonNullable<Seen['final']>
  const names = varyNames(miss, seen, headers)
  route.notes.lastVary.set(route.id(), names)
  route.notes.refusals.delete(key.current)
  const isOneUrl = isForOneUrl(miss, seen.status)
  const vary = isOneUrl ? [...names, THE_URL] : names
  const passedRedirect = (isOneUrl && key.passedRedirect) || undefined
  const ttl = Number.isFinite(seen.ttl) ? seen.ttl : undefined
  const body = response.serialize({
    vary,
    variant: variantOf(miss, vary),
    passedRedirect,
    age: age || undefined,
    ttl,
    tags,
  })
  return merged(names.length > 0 && !key.isVariant ? outlivingVariants(route, lifetime) : lifetime, { body })
}

/** Undefined leaves the key as it is, for the next request. Any other drops the old response of this variant alone. */
export function refusedProduct(miss: Miss, seen: Seen, refusal: Refuse, sent: Fields): Product | undefined {
  const { route, key, previous } = miss
  const { refusals, lastVary } = route.notes
  warnOfMistake(miss, seen, refusal.reason, sent)
  if (refusal.scope === 'request') return void refusals.set(key.current, (refusals.get(key.current) ?? 0) + 1)
  // Requests that run side by side would only void each other's writes.
  if (previous?.value.terms.isSignpost) return undefined
  // A 406 often has no `Vary`, so what is known counts first.
  const known = previous?.value.terms.vary ?? lastVary.get(route.id()) ?? []
  const vary = known.length > 0 ? known : varyNames(miss, seen, sent)
  if (vary.length === 0 || key.isVariant) return { body: undefined, use: 'withhold' }
  // The URL's key keeps the names, or the other variants would lose their responses and their locks with this one.
  const body = NO_RESPONSE.serialize({ vary, variant: variantOf(miss, vary), tags: [], isSignpost: true })
  return { ...outlivingVariants(route, { use: 'withhold', ttl: 0, staleTtl: 0, staleIfError: 0 }), body }
}

/** What the other requests for this variant fail with. */
export function sharedFailure(miss: Miss, seen: Seen, sent: Fields): unknown {
  const { route, key } = miss
  const error = sharedError(sent, seen.status, seen.thrown, route.settings.omitHeaders)
  // A handler often throws before it sets `Vary`, so what the route last varied by counts too.
  const known = route.notes.lastVary.get(route.id()) ?? []
  key.failedWith(error, [...new Set([...known, ...varyNames(miss, seen, sent)])].sort(), miss.selectors)
  return error
}

/** The request headers that the response varies by, besides the route's own `vary`. */
function varyNames({ route }: Miss, { headers }: Seen, sent: Fields): string[] {
  // Whatever compresses after the handler does so on every request, so it makes no variants of what is stored.
  const byHooks = namesIn(sent.vary).filter((name) => name !== 'accept-encoding')
  const isEncoded = !['', 'identity'].includes(fieldText(headers['content-encoding']))
  const names = new Set([...namesIn(headers.vary), ...byHooks, ...(isEncoded ? ['accept-encoding'] : [])])
  return [...names].filter((name) => name !== '*' && !route.vary.includes(name)).sort()
}

function variantOf({ key, selectors }: Miss, names: readonly string[]): string | undefined {
  return names.length === 0 ? undefined : digest(key.variant(names, selectors))
}

function warnOfMistake(miss: Miss, seen: Seen, reason: string, sent: Fields): void {
  const { warnings, url, followsHeaders } = miss.route
  if (reason === 'redirect') return
  if (reason === 'set-cookie') warnings.give('SET_COOKIE', url)
  if (reason === 'nonce') warnings.give('CSP_NONCE', url)
  if (followsHeaders) {
    const isSilent = reason === 'no-freshness' && seen.status === 200 && sent['cache-control'] === undefined
    warnings.refused('NEVER_STORED', url, isSilent)
  } else if (FORBIDDING.includes(reason)) warnings.refused('FORBIDDEN', url, handlersRefusal(miss, seen) === undefined)
}
