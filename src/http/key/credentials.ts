import type { FastifyRequest } from 'fastify'
import { TOKEN } from '../../base/http-token'
import type { NameSet } from './names'
import { rawHeader, sentHeader } from './sent-headers'

const CREDENTIALS = ['authorization', 'cookie', 'x-api-key']
const COOKIE_NAME = new RegExp(`^[ \\t]*(${TOKEN})=`)
/** Some parsers also end a cookie at a comma or a space, and would find a session in `_ga=1, session=2`. */
const SECOND_COOKIE = /[,\s][^,\s=]*=/

/** What makes a request personal. */
export interface CredentialRules {
  /** The names of the credential headers, in lower case. */
  readonly credentials: readonly string[]
  readonly ignoredCookies: NameSet | undefined
}

export function credentialNames(added: readonly string[]): string[] {
  return [...new Set([...CREDENTIALS, ...added.map((name) => name.toLowerCase()).sort()])]
}

/** The first credential header that the request carries. */
export function credentialOf(rules: CredentialRules, request: FastifyRequest): string | undefined {
  const { credentials, ignoredCookies } = rules
  const { headers } = request
  for (const name of credentials) {
    const value = sentHeader(request, name, headers)
    if (value === undefined) continue
    if (name !== 'cookie' || !ignoredCookies || !areIgnored(value, ignoredCookies)) return name
    // A hook signs the user in by the session's cookie, and then takes that one out of the header.
    const sent = rawHeader(request, name, '; ') ?? value
    if (sent !== value && !areIgnored(sent, ignoredCookies)) return name
  }
  return undefined
}

function areIgnored(cookies: string, ignored: NameSet): boolean {
  return cookies.split(';').every((cookie) => {
    const [start, name] = COOKIE_NAME.exec(cookie) ?? []
    if (start === undefined || name === undefined) return cookie.trim() === ''
    return ignored.has(name) && !SECOND_COOKIE.test(cookie.slice(start.length))
  })
}
