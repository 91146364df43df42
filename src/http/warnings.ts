import { warn } from '../base/warn'

const MESSAGES = {
  CREDENTIALS:
    'bypassed the cache for a request with credentials. Set `shared: true` if everyone gets the same response, or `user` to keep one for each user.',
  SET_COOKIE:
    'sent Set-Cookie, so its response was not stored. Rolling sessions set a cookie on every response; `reply.cached` can cache the data instead.',
  CSP_NONCE: 'sent a page with a CSP nonce, so its response was not stored. `reply.cached` can cache the data instead.',
  NEVER_STORED:
    "has `ttl: 'headers'`, but no response so far has allowed caching. Send Cache-Control with max-age or s-maxage, or give the route a fixed ttl.",
  METHOD: 'has `config.cache`, but only GET and HEAD are cached.',
  MISSED_ROUTE:
    'has `config.cache`, but is not cached: it was declared before the plugin had loaded, or outside its scope. Use `await app.register(dogpile)` first.',
}

/** So many responses must forbid caching, with none allowing it, before that looks like a mistake. */
const PATIENCE = 10

/** Warns once per cause and route. */
export class Warnings {
  private readonly given = new Set<string>()
  private readonly refusals = new Map<string, number>()

  give(cause: keyof typeof MESSAGES, url: string): void {
    const both = `${cause} ${url}`
    if (this.given.has(both)) return
    this.given.add(both)
    warn(`FST_DOGPILE_${cause}`, `The route ${url} ${MESSAGES[cause]}`)
  }

  /** Follows a `ttl: 'headers'` route. A success that is `silent` about caching is a mistake at first sight. */
  track(url: string, response: 'allows' | 'forbids' | 'silent'): void {
    const weight = { allows: -Infinity, forbids: 1, silent: PATIENCE }[response]
    const refusals = (this.refusals.get(url) ?? 0) + weight
    this.refusals.set(url, refusals)
    if (refusals >= PATIENCE) this.give('NEVER_STORED', url)
  }
}
