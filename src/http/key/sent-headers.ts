/**
 * A header schema or a hook may strip a header from `request.headers` after it has had its effect, such as choosing the
 * user. So what is absent there is also looked for in what the client sent.
 */
import type { FastifyRequest } from 'fastify'
import { fieldText } from '../protocol/fields'

/** `name` is in lower case. */
export function sentHeader(request: FastifyRequest, name: string, headers = request.headers): string | undefined {
  const value = headers[name]
  if (typeof value === 'string') return value
  if (value !== undefined && isSpelledOut(value)) return fieldText(value)
  return rawHeader(request, name, ', ')
}

/** The header as the client sent it, with its lines joined by `separator`. */
export function rawHeader(request: FastifyRequest, name: string, separator: string): string | undefined {
  const lines = request.raw.rawHeaders
  let sent: string | undefined
  for (let index = 0; index < lines.length; index += 2) {
    const other = lines[index] as string
    if (other.length !== name.length || other.toLowerCase() !== name) continue
    sent = sent === undefined ? lines[index + 1] : `${sent}${separator}${lines[index + 1]}`
  }
  return sent
}

/** A validator or a hook may have put anything there, and all objects would read alike. */
function isSpelledOut(value: unknown): boolean {
  return Array.isArray(value) ? value.every(isSpelledOut) : typeof value !== 'object' && typeof value !== 'function'
}

export function hostOf(request: FastifyRequest): string {
  return request.host || (sentHeader(request, 'host') ?? sentHeader(request, ':authority') ?? '')
}
