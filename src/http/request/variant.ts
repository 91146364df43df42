import type { FastifyRequest } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { keyPart } from './route-key'
import { sentHeader } from './sent-headers'

/** Equal for two requests if a response that varies by `names` fits both (RFC 9111 §4.1). */
export function variantOf(
  route: CachedRoute,
  request: FastifyRequest,
  names: readonly string[],
  headers = request.headers,
): string {
  let variant = ''
  for (const name of names) {
    const value = sentHeader(request, name, headers)
    // By the RFC, case and white space mean nothing in these. An app's own handler may well not know `DE` for `de`.
    const normalises = name === 'accept-encoding' || (name === 'accept-language' && route.followsHeaders)
    variant += keyPart(name) + keyPart(normalises ? value?.toLowerCase().replace(/[ \t]/g, '') : value)
  }
  return variant
}
