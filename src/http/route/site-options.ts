import { isRegExp } from 'node:util/types'
import { type Checked, headerName, listOf, when } from '../../base/check'
import type { NamePattern } from '../key/names'

/** The plugin's options that concern routes alone. */
export interface SiteOptions {
  /** Request headers that bypass the cache, besides `authorization`, `cookie` and `x-api-key`. */
  credentialHeaders?: readonly string[] | undefined
  /** Cookies that no response depends on. A request that has no others counts as having none. */
  ignoreCookies?: readonly (string | RegExp)[] | undefined
  /** Query parameters that no response depends on. With any, the order of the others does not count either. */
  ignoreQuery?: readonly (string | RegExp)[] | undefined
}

const namePatterns = listOf(
  when<NamePattern>('a name or a RegExp', (value) => (typeof value === 'string' ? value !== '' : isRegExp(value))),
)

export const siteShape = {
  credentialHeaders: listOf(headerName),
  ignoreCookies: namePatterns,
  ignoreQuery: namePatterns,
} satisfies Record<keyof SiteOptions, unknown>

export type Site = Checked<typeof siteShape>
