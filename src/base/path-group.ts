import { isUtf8 } from 'node:buffer'
import { invalid } from './check'

/** The group of every response for a path. */
export function pathGroup(path: unknown): string {
  if (typeof path !== 'string' || !path.startsWith('/')) throw invalid('path', "a path that starts with '/'", path)
  return `path ${foldedPath(path)}`
}

/** The groups that a caller of `purge` may mean. A `?` or `#` may be from a decoded parameter, as in `/tags/c#`. */
export function groupsToPurge(path: string): string[] {
  const group = pathGroup(path)
  return /[?#]/.test(path) ? [group, pathGroup(path.replace(/[?#]/g, encodeURIComponent))] : [group]
}

/** Nothing in such a path needs folding. */
const PLAIN_PATH = /^(\/[a-z\d_.~-]+)+$/

/**
 * One spelling for all that a router may take for the same path, whatever its options: escapes, letter case, extra
 * slashes, `;parameters`. Invalidating a neighbour costs one generation; missing a spelling serves old data.
 */
export function foldedPath(url: string): string {
  if (PLAIN_PATH.test(url)) return url.slice(1)
  const [path = ''] = unescaped(url.replace(/[?#].*/s, '')).split(';', 1)
  return path.toLowerCase().split('/').filter(Boolean).join('/')
}

export function unescaped(text: string): string {
  // Node hands over the bytes of a request line as Latin-1; a caller of `purge` writes real characters.
  const raw = Buffer.from(text, 'latin1')
  const bytes = isUtf8(raw) && raw.toString('latin1') === text ? text : Buffer.from(text).toString('latin1')
  const decoded = bytes.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)))
  return Buffer.from(decoded, 'latin1').toString()
}
