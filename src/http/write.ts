/** What a POST, PUT, PATCH or DELETE invalidates: its `invalidates`, and with `ttl: 'headers'` its URL (RFC 9111 §4.4). */
import type { FastifyReply } from 'fastify'
import { type Deferred, sendInOrder } from '../cache/transaction'
import { originForm, urlGroups } from './key/groups'
import { hostOf } from './key/sent-headers'
import { fieldText } from './protocol/fields'
import type { CachedRoute } from './route/cached-route'
import type { Invalidates } from './route/invalidates'
import { onceClosed, timedOut } from './tap/client'
import { paused, unwrap } from './tap/payload'
import { tapOf } from './tap/tap'

/**
 * Runs the handler of a write, and invalidates after the last `onSend` hook, since some plugins commit there. The response
 * waits for that, so that the client's next request sees its own change.
 */
export function runWrite(route: CachedRoute, reply: FastifyReply, handler: () => unknown): Promise<unknown> {
  const tap = tapOf(reply)
  let wasEarly = false
  const invalidate = (): Promise<void> => {
    // It goes out as this turn ends. A handler that is still at work then, and not just awaiting its reply, is not done.
    route.cache.runtime.atTurnEnd(() => {
      // After a failure, it may be the error handler that awaits the reply.
      wasEarly ||= !tap.isAwaited || reply.statusCode >= 400 || timedOut(reply)
    })
    return invalidateFor(route, reply)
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
    const again = (): unknown => wasEarly && invalidateFor(route, reply)
    return returned instanceof Promise ? returned.finally(again) : returned
  })
}

/** Never rejects. The change has been made, so its response goes out whatever becomes of the invalidation. */
async function invalidateFor(route: CachedRoute, reply: FastifyReply): Promise<void> {
  const { cache, smartCache, followsHeaders, settings } = route
  const { statusCode, request } = reply
  // After a 5xx the change may have been made all the same. So it may after `handlerTimeout`, whatever status that was given.
  if (statusCode >= 400 && statusCode < 500 && !timedOut(reply)) return
  const logFailure = (err: unknown): void =>
    reply.log.error({ err, route: route.url }, 'dogpile: an invalidation failed after its write')
  let named: Invalidates = {}
  try {
    named = (await settings.invalidates?.(request, reply)) ?? {}
  } catch (error) {
    logFailure(error)
  }
  const { keys = [], tags = [], paths = [], soft } = named
  const each = <Item>(items: readonly Item[], send: (item: Item) => Promise<void>): Deferred[] =>
    items.map((item) => ({ send: () => send(item), logFailure }))
  // A bad key, tag or path goes by itself, so that it does not keep the others from being invalidated.
  const tagLists = [tags.filter(isTag), tags.filter((tag) => !isTag(tag))].filter((list) => list.length > 0)
  const changed = followsHeaders && statusCode < 400 ? [reply] : []
  await sendInOrder([
    each(keys, (key) => smartCache.delete(key, { soft })),
    each(tagLists, (list) => smartCache.invalidateTags(list, { soft })),
    [
      ...each(paths, (path) => smartCache.purge(path, { soft })),
      ...each(changed, () => cache.afterTransaction(() => cache.invalidate({ groups: changedGroups(reply) }))),
    ],
  ])
}

function isTag(tag: unknown): boolean {
  return typeof tag === 'string' && tag !== ''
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
