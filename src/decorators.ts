import type { Duration } from './base/duration'
import type { RequestInfo, RouteCacheOptions } from './http'
import type { SmartCache } from './smart-cache'
import type { SmartGetMany } from './values/many'
import type { SmartGet } from './values/values'

declare module 'fastify' {
  interface FastifyInstance {
    /** The cached value of `key`. One caller in the whole fleet runs `generate` when it is missing or stale. */
    smartGet: SmartGet
    /** The values of `keys`, in their order. `load` is called with those that this caller has to generate. */
    smartGetMany: SmartGetMany
    smartCache: SmartCache
  }

  interface FastifyRequest {
    /** What the cache knows of this request. */
    readonly dogpile: RequestInfo
  }

  interface FastifyReply {
    /** `smartGet`, with `Cache-Status`, `Age`, `ETag` and 304. Return it from the handler. */
    cached: SmartGet
    /** Adds tags to the response that this handler generates. */
    cacheTags(...tags: string[]): this
    /** Gives the response that this request generates a ttl of its own. 0 or less stores nothing. */
    cacheTtl(ttl: Duration): this
  }

  interface FastifyContextConfig {
    /** Caches the responses to GET and HEAD. `true` uses the plugin's `defaults`. */
    cache?: boolean | RouteCacheOptions | undefined
  }
}
