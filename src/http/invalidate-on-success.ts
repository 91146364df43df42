import type { FastifyReply } from 'fastify'
import { originForm, urlGroups } from './key/groups'
import { hostOf } from './key/sent-headers'
import { fieldText } from './protocol/fields'
import type { CachedRoute } from './route/cached-route'
import { clientLeft, onceClosed } from './tap/client'
import { paused, unwrap } from './tap/payload'
import { tapOf } from './tap/tap'

/**
 * Runs the handler of an unsafe request, and invalidates what it changed (RFC 9111 §4.4). The response waits for that,
 * so that the client's next request sees its own change.
 */
export function invalidateOnSuccess(route: CachedRoute, reply: FastifyReply, handler: () => unknown): Promise<unknown> {
  const tap = tapOf(reply)
  const invalidate = async (): Promise<void> => {
    if (reply.statusCode >= 400) return
    // The change has been made, so its response goes out whatever becomes of the invalidation.
    await route.cache
      .invalidate({ groups: changedGroups(reply) })
      .catch((err: unknown) => reply.log.warn({ err }, 'dogpile: a changed URL could not be invalidated'))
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
    if (!(returned instanceof Promise)) return returned
    // Fastify sends no empty response to a client that has left, and the change may have come after it left.
    return returned.then((payload) =>
      payload === undefined && clientLeft(reply) && !tap.hasResponse ? invalidate() : payload,
    )
  })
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
