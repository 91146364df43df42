/**
 * Only a response can say which request headers it varies by. So the first variant of a URL is stored under the URL's key,
 * and sends the requests that it does not fit on to keys of their own.
 */
import type { FastifyRequest } from 'fastify'
import type { StoredResponse } from '../replay/stored-response'
import type { CachedRoute } from '../route/cached-route'
import { keyPart } from './route-key'
import { sentHeader } from './sent-headers'

/** Stands for the whole URL among the headers that a response varies by. A redirect has it where URLs share a key. */
export const THE_URL = ':url'

/** What variants are told apart by. A handler may change the request, so a generation takes a copy first. */
export interface Selectors {
  readonly headers: FastifyRequest['headers']
  readonly url?: string
  readonly originalUrl?: string
}

/** For the error of a generation under a URL's key, the headers that its response varies by, and the variant that failed. */
const failedVariants = new WeakMap<object, { readonly names: readonly string[]; readonly variant: string }>()

/** Leads one request to the key of its variant. */
export class VariantKey {
  /** The last key that the request was sent to. An outdated local copy may have done that, so it is only a good guess. */
  current: string
  /** It went straight to a key in the route's notes, which outlive the first variant's entry. */
  readonly wasNoted: boolean
  /** It has passed another URL's redirect. */
  passedRedirect = false

  constructor(
    private readonly route: CachedRoute,
    private readonly request: FastifyRequest,
    readonly urlKey: string,
  ) {
    const { variants } = route.notes
    const names = variants.size > 0 ? variants.get(urlKey) : undefined
    const own = names && this.keyBy(names)
    this.current = own && variants.get(own) ? own : urlKey
    this.wasNoted = this.isVariant
  }

  get isVariant(): boolean {
    return this.current !== this.urlKey
  }

  /** Equal for two requests if a response that varies by `names` fits both (RFC 9111 §4.1). */
  variant(names: readonly string[], selectors: Selectors = this.request): string {
    const { headers } = selectors
    let variant = ''
    for (const name of names) {
      const value = name === THE_URL ? wholeUrl(selectors) : sentHeader(this.request, name, headers)
      // By the RFC, case and white space mean nothing in these. An app's own handler may well not know `DE` for `de`.
      const normalises = name === 'accept-encoding' || (name === 'accept-language' && this.route.followsHeaders)
      variant += keyPart(name) + keyPart(normalises ? value?.toLowerCase().replace(/[ \t]/g, '') : value)
    }
    return variant
  }

  /** Moves on to another key, and returns that, if `response` does not fit the request. */
  advanceUnlessFits(response: StoredResponse): string | undefined {
    const { vary, passedRedirect } = response.terms
    if (vary.length === 0 || response.fits(this.variant(vary))) return undefined
    const isRedirect = vary.includes(THE_URL)
    this.passedRedirect ||= isRedirect
    // One URL's redirect must not split a page into an entry per URL. So all other URLs share a second key, and part only if
    // that holds a redirect too.
    this.current = this.keyBy(vary, isRedirect && !passedRedirect ? { headers: this.request.headers } : this.request)
    return this.current
  }

  /** Until a URL has a response, all its variants share one lock, and so would share this error. */
  failedWith(error: unknown, names: readonly string[], selectors: Selectors): void {
    if (this.isVariant || names.length === 0) return
    failedVariants.set(Object(error), { names, variant: this.variant(names, selectors) })
  }

  /** True if `error` is another variant's, and the request has gone on to a key of its own. */
  advancePastFailure(error: unknown): boolean {
    const failed = this.isVariant ? undefined : failedVariants.get(Object(error))
    if (!failed || this.variant(failed.names) === failed.variant) return false
    this.current = this.keyBy(failed.names)
    return true
  }

  /** Brings the route's notes up to date with `first`, which the store holds under the URL's key. */
  note(first: StoredResponse): void {
    const { variants } = this.route.notes
    const { vary } = first.terms
    if (vary.includes(THE_URL)) return
    if (vary.length === 0) variants.delete(this.urlKey)
    else if (first.fits(this.variant(vary))) variants.delete(this.keyBy(vary))
    else variants.set(this.urlKey, vary).set(this.keyBy(vary), vary)
  }

  private keyBy(names: readonly string[], selectors?: Selectors): string {
    return `+${keyPart(this.variant(names, selectors))}${this.urlKey}`
  }
}

function wholeUrl({ url, originalUrl }: Selectors): string | undefined {
  return url && keyPart(originalUrl) + url
}
