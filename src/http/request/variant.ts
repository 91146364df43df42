import type { FastifyRequest } from 'fastify'
import { keyPart } from './route-key'
import { sentHeader } from './sent-headers'

/** Case and white space mean nothing in these. In a header we don't know, they may. */
const NORMALISED = new Set(['accept-encoding', 'accept-language'])

/** Equal for two requests if a response that varies by `names` fits both (RFC 9111 §4.1). */
export function variantOf(request: FastifyRequest, names: readonly string[], headers = request.headers): string {
  let variant = ''
  for (const name of names) {
    const value = sentHeader(request, name, headers)
    variant += keyPart(name) + keyPart(NORMALISED.has(name) ? value?.toLowerCase().replace(/[ \t]/g, '') : value)
  }
  return variant
}
