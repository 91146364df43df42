import type { FastifyRequest } from 'fastify'
import { refreshOf } from './background/refresh'

/** What the cache knows of a request: `request.dogpile`. */
export interface RequestInfo {
  /** It is the plugin's own request, which renews a page for `background`. No client can set this. */
  readonly isBackground: boolean
}

const FROM_CLIENT: RequestInfo = Object.freeze({ isBackground: false })
const IN_BACKGROUND: RequestInfo = Object.freeze({ isBackground: true })

export function requestInfo(this: FastifyRequest): RequestInfo {
  return refreshOf(this) ? IN_BACKGROUND : FROM_CLIENT
}
