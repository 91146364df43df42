/** What a POST, PUT, PATCH or DELETE invalidates: its `invalidates`, and with `ttl: 'headers'` its URL (RFC 9111 §4.4). */
import type { FastifyReply } from 'fastify'
import { originForm, urlGroups } from './key/groups'
import { hostOf } from './key/sent-headers'
import { fieldText } from './protocol/fields'
import type { CachedRoute } from './route/cached-route'
import { onceClosed } from './tap/client'
import { paused, unwrap } from './tap/payload'
import { tapOf } from './tap/tap'

/**
 * Runs the handler of a write, and invalidates after the last `onSend` hook, since some plugins commit there. The response
 * waits for that, so that the client's next request sees its own change.
 */
export function runWrite(route: CachedRoute, reply: FastifyReply, handler: () => unknown): Promise<unknown> {
  const tap = tapOf(reply)
  let hasInvalidated = false
  const invalidate = async (): Promise<void> => {
    await invalidateFor(route, reply)
    hasInvalidated = true
  }
  // A hijacked reply passes no hook, and a handler whose client left may never send. Both may have made their change.
  onceClosed(reply, () => tap.hasResponse || invalidate())
  tap.observer = {
    async afterHooks(sent): Promise<unknown> {
      const payload = paused(unwrap(reply, sent))
      await invalidate()
      return payload
    },
  }
  return tap.run(() => {
    const returned = handler()
    // A handler may make its change after it has been answered for, or after its client has left.
    const again = (): unknown => hasInvalidated && !tap.isAwaited && invalidate()
    return returned instanceof Promise ? returned.finally(again) : returned
  })
}

/** Never rejects. The change has been made, so its response goes out whatever becomes of the invalidation. */
async function invalidateFor(route: CachedRoute, reply: FastifyReply): Promise<void> {
  const { cache, smartCache, followsHeaders, settings } = route
  const { statusCode, request } = reply
  // After a 5xx the change may have been made all the same.
  if (statusCode >= 400 && statusCode < 500) return
  const attempt = async (invalidation: () => Promise<unknown>): Promise<void> => {
    try {
      await invalidation()
    } catch (err) {
      reply.log.error({ err, route: route.url }, 'dogpile: an invalidation failed after its write')
    }
  }
  const invalidateNamed = async (): Promise<unknown> => {
    const { keys = [], tags = [], paths = [], soft } = (await settings.invalidates?.(request, reply)) ?? {}
    // One by one, so that a bad key does not keep the others from being invalidated.
    return Promise.all([
      ...keys.map((key) => attempt(() => smartCache.delete(key, { soft }))),
      ...paths.map((path) => attempt(() => smartCache.purge(path, { soft }))),
      tags.length > 0 && attempt(() => smartCache.invalidateTags(tags, { soft })),
    ])
  }
  const invalidateUrls = (): Promise<void> =>
    cache.afterTransaction(() => cache.invalidate({ groups: changedGroups(reply) }))
  await Promise.all([attempt(invalidateNamed), followsHeaders && statusCode < 400 && attempt(invalidateUrls)])
}

function changedGroups(reply: FastifyReply): string[] {
  const host = hostOf(reply.request)
  const target = originForm(reply.request.originalUrl)
  const base = `http://${host}${target}`
  const urls = [target]
  for (const name of ['location', 'content-location']) {
    const reference = fieldText(reply.getHeader(name))
    if (reference === '' || !URL.canParse(base) || !URL.canParse(reference, base)) continue
    const url = new URL(reference, base)
    // A response may not invalidate another site's.
    if (url.host === new URL(base).host) urls.push(url.pathname + url.search)
  }
  return [...new Set(urls.flatMap((url) => urlGroups(host, url)))]
}
