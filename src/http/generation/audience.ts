import type { FastifyRequest } from 'fastify'
import type { Product } from '../../cache/job'
import type { CachedRoute } from '../cached-route'
import { digest } from '../digest'
import type { ResponsePlace } from '../place'
import { type Fields, fieldText, namesIn } from '../protocol/fields'
import { sharesKey } from '../request/route-key'
import { type Asked, THE_URL, variantOf } from '../request/variant'
import { isRedirect, Replayable, type StoredResponse, type Terms } from '../response/stored-response'
import { outlivingVariants } from './lifetime'

const NO_RESPONSE = new Replayable({ status: 503, text: false, set: [], appended: [], removed: [] }, Buffer.alloc(0))

/** Which of the requests that share its key a generation's response answers. */
export class Audience {
  private readonly asked: Asked
  private readonly sharesKey: boolean

  constructor(
    private readonly route: CachedRoute,
    private readonly request: FastifyRequest,
    private readonly place: ResponsePlace,
  ) {
    this.asked = { headers: { ...request.headers }, url: request.url, originalUrl: request.originalUrl }
    this.sharesKey = sharesKey(route, request)
  }

  /** A redirect is often made from the very part of the URL that the key leaves out. */
  isOneUrl(status: number): boolean {
    return this.sharesKey && isRedirect(status)
  }

  /** The request headers that a response varies by, from its headers after the handler and after the hooks. */
  varyNames(handlers: Fields, final: Fields): string[] {
    // Whatever compresses after the handler does so on every request, so it makes no variants of what is stored.
    const byHooks = namesIn(final.vary).filter((name) => name !== 'accept-encoding')
    const encoded = !['', 'identity'].includes(fieldText(handlers['content-encoding']))
    const names = new Set([...namesIn(handlers.vary), ...byHooks, ...(encoded ? ['accept-encoding'] : [])])
    return [...names].filter((name) => name !== '*' && !this.route.vary.includes(name)).sort()
  }

  termsFor(names: readonly string[], status: number): Pick<Terms, 'vary' | 'variant' | 'passedRedirect'> {
    const isOneUrl = this.isOneUrl(status)
    const vary = isOneUrl ? [...names, THE_URL] : names
    return { vary, variant: this.variant(vary), passedRedirect: (isOneUrl && this.place.passedRedirect) || undefined }
  }

  /**
   * Drops the old response of this variant alone. Under the URL's key it leaves a signpost, or the other variants would
   * lose their responses and their locks with it. A 406 often has no `Vary`, so what is known counts before `names`.
   */
  withheld(old: StoredResponse | undefined, names: readonly string[]): Product {
    const { route, place } = this
    const known = old?.terms.vary ?? route.notes.lastVary.get(route.id()) ?? []
    const vary = known.length > 0 ? known : names
    if (vary.length === 0 || place.isVariant) return { body: undefined, use: 'withhold' }
    const body = NO_RESPONSE.serialize({ vary, variant: this.variant(vary), tags: [], isSignpost: true })
    return { ...outlivingVariants(route, { use: 'withhold', ttl: 0, staleTtl: 0, staleIfError: 0 }), body }
  }

  /** A handler often throws before it sets `Vary`, so what the route last varied by counts too. */
  failedWith(error: unknown, names: readonly string[]): void {
    const known = this.route.notes.lastVary.get(this.route.id()) ?? []
    this.place.failedWith(error, [...new Set([...known, ...names])].sort(), this.asked)
  }

  private variant(names: readonly string[]): string | undefined {
    return names.length === 0 ? undefined : digest(variantOf(this.route, this.request, names, this.asked))
  }
}
