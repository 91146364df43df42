import type { FastifyRequest } from 'fastify'

/** What the cache knows of a request: `request.dogpile`. */
export interface RequestInfo {
  /** It is the plugin's own request, which renews a page for `background`. No client can set this. */
  readonly isBackground: boolean
  /** With `replicaLag`, from the handler on: its page was invalidated so lately that a replica may be behind. */
  readonly recentlyInvalidated: boolean
}

const INFO = Symbol('fastify-dogpile.info')
const USUAL: RequestInfo = Object.freeze({ isBackground: false, recentlyInvalidated: false })

/** It is kept on Node's request, since a background request has to have it before Fastify has made its own. */
export function infoOf(raw: FastifyRequest['raw']): RequestInfo {
  return (raw as { [INFO]?: RequestInfo })[INFO] ?? USUAL
}

export function noteInfo(raw: FastifyRequest['raw'], fact: keyof RequestInfo): void {
  Reflect.set(raw, INFO, Object.freeze({ ...infoOf(raw), [fact]: true }))
}
