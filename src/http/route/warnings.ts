import type { WarnOnce } from '../../base/warn'

const DATA_INSTEAD = '`reply.cached` can cache the data instead, under a key that names all it depends on.'

const MESSAGES = {
  CREDENTIALS:
    'bypassed the cache for a request with credentials. A hit skips the handler, so first make sure that access is checked in a hook. Then set `shared: true` if all who pass the hooks may have the same response, or `user` to keep one for each user. Cookies that change nothing, such as those of analytics, go in `ignoreCookies`.',
  ACCESS_IN_HANDLER:
    'is `shared`, and its handler answered 401 or 403. A hit skips the handler, so once one caller is let in, anyone gets that response. Check access in an onRequest or preHandler hook, or drop `config.cache` and use `reply.cached` after the check.',
  SET_COOKIE: `sent Set-Cookie, so that response was not stored. Rolling sessions set a cookie on every response; ${DATA_INSTEAD}`,
  CSP_NONCE: `sent a page with a CSP nonce, so its response was not stored. ${DATA_INSTEAD}`,
  NEVER_STORED:
    "has `ttl: 'headers'`, but no response so far has allowed caching. If they are the same for everyone, send Cache-Control with max-age or s-maxage. If not, drop `config.cache`.",
  FORBIDDEN:
    "has a fixed ttl, but has stored nothing: a hook or the handler sends Cache-Control with no-store or private, or `Vary: *`. If the response is the same for everyone, leave that header off this route, or overrule a hook's Cache-Control with `cacheControl`. If not, drop `config.cache`.",
  GENERATOR_STATUS:
    'set the status or sent the reply inside the generator of `reply.cached`, so nothing was stored. Set a status that every caller gets before calling `reply.cached`; for a missing value, throw an error with a `statusCode`.',
  GENERATOR_HEADER:
    'set a header inside the generator of `reply.cached`, which does not run on a hit. Set it in the handler, before calling `reply.cached`. If it depends on the value, get that with `smartGet` and then set it.',
  QUERY:
    'lists other parameters in `query` than its schema has. All values of one that is not listed get the same response. List it, or if no response depends on it, put it in `ignoreQuery`.',
  TAG_HEADER:
    'has a response whose `tagHeader` would pass 16 KiB, so that was left out, and a CDN cannot be purged of it by tag. Use fewer or shorter tags.',
  METHOD: `has \`config.cache\`, but only GET and HEAD are cached. If the request changes nothing, ${DATA_INSTEAD}`,
  NOT_FOUND_HANDLER: `has \`config.cache\`, which works on routes only. ${DATA_INSTEAD}`,
  MISSED_ROUTE:
    'has `config.cache`, but is not cached: it was declared before the plugin had loaded, or outside its scope. Use `await app.register(dogpile)` first.',
}

type Cause = keyof typeof MESSAGES

/** So many responses must forbid caching, with none allowing it, before that looks like a mistake. */
const ENOUGH_REFUSALS = 10

/** Warns once per cause and route. */
export class Warnings {
  /** By route. Minus infinity once it has had a response that may be stored. */
  private readonly refusals = new Map<string, number>()

  constructor(private readonly once: WarnOnce) {}

  /** A not-found handler has no `url`, as Fastify has it, but may have a `prefix`. */
  give(cause: Cause, url: string | undefined, { prefix = '', detail = '' } = {}): void {
    const who = url === undefined ? `The not-found handler${prefix && ` of ${prefix}`}` : `The route ${url}`
    this.once.give(`FST_DOGPILE_${cause}`, who, `${who} ${MESSAGES[cause]} ${detail}`.trim())
  }

  stored(url: string): void {
    this.refusals.set(url, -Infinity)
  }

  /** Warns of a route that never stores anything: at once if the refusal `isSuspect`, else after several. */
  refused(cause: Cause, url: string, isSuspect: boolean): void {
    const refusals = (this.refusals.get(url) ?? 0) + (isSuspect ? ENOUGH_REFUSALS : 1)
    this.refusals.set(url, refusals)
    if (refusals >= ENOUGH_REFUSALS) this.give(cause, url)
  }
}
