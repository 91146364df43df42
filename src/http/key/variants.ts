import type { FastifyRequest } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { keyPart } from './route-key'
import { sentHeader } from './sent-headers'

/**
 * Stands for the whole URL among the headers that a response varies by. The first release takes it for a header that no
 * request has, so there the response fits nobody.
 */
export const THE_URL = ':url'

/** What variants are told apart by. A handler may change the request, so a generation takes a copy first. */
export interface Asked {
  readonly headers: FastifyRequest['headers']
  readonly url?: string
  readonly originalUrl?: string
}

/** Equal for two requests if a response that varies by `names` fits both (RFC 9111 §4.1). */
export function variantOf(
  route: CachedRoute,
  request: FastifyRequest,
  names: readonly string[],
  asked: Asked = request,
): string {
  const { headers } = asked
  let variant = ''
  for (const name of names) {
    const value = name === THE_URL ? wholeUrl(asked) : sentHeader(request, name, headers)
    // By the RFC, case and white space mean nothing in these. An app's own handler may well not know `DE` for `de`.
    const normalises = name === 'accept-encoding' || (name === 'accept-language' && route.followsHeaders)
    variant += keyPart(name) + keyPart(normalises ? value?.toLowerCase().replace(/[ \t]/g, '') : value)
  }
  return variant
}

function wholeUrl({ url, originalUrl }: Asked): string | undefined {
  return url && keyPart(originalUrl) + url
}

/** Where a variant lives that is not the first of the URL with the key `urlKey`. */
export function variantKey(urlKey: string, variant: string): string {
  return `+${keyPart(variant)}${urlKey}`
}
