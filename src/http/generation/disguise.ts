import type { FastifyRequest } from 'fastify'
import type { CachedRoute } from '../cached-route'
import { headerStores } from '../internals'
import type { Fields } from '../protocol/fields'

/**
 * Shows the handler a plain GET, so that what it makes will do for everyone: no client's HEAD or conditions, only the
 * `validators` of the old response. Returns what undoes it, which may be called again.
 */
export function disguise(route: CachedRoute, request: FastifyRequest, validators: Fields): () => void {
  const { raw, method } = request
  const shown = { 'if-none-match': undefined, 'if-modified-since': undefined, ...validators }
  const undo = headerStores(request).map((headers) => [headers, swap(headers, shown)] as const)
  if (!route.headOnly) setMethod(raw, 'GET')
  return () => {
    for (const [headers, original] of undo.splice(0)) swap(headers, original)
    setMethod(raw, method)
  }
}

function setMethod(raw: FastifyRequest['raw'], method: string): void {
  if (raw.method !== method) raw.method = method
}

/** Sets or deletes each of `values`, and returns what was there. */
function swap(headers: Record<string, unknown>, values: Record<string, unknown>): Record<string, unknown> {
  const original = Object.fromEntries(Object.keys(values).map((name) => [name, headers[name]]))
  for (const [name, value] of Object.entries(values)) {
    if (value === undefined) delete headers[name]
    else headers[name] = value
  }
  return original
}
