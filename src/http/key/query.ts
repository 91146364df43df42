/** Which part of a query counts in the key: all but `ignoreQuery`, or only the route's `query`. */
import { canonicalKey } from '../../base/key'
import type { NameSet } from './names'

/** Parsers stop at a limit, often 1,000. A URL could push `page=2` past it, and have page 1 stored as page 2. */
const MOST_PARAMETERS = 100
/** By its options a router or parser ends the path, or a parameter, at one of these too. */
const OTHER_SEPARATORS = /[;#]/

/**
 * One spelling for all URLs that differ only in ignored parameters, and in the order of differently named ones. A URL
 * that the app's parser might read otherwise than this one stays as it is.
 */
export function withoutIgnored(url: string, ignored: NameSet): string {
  const start = url.indexOf('?')
  if (start === -1 || OTHER_SEPARATORS.test(url)) return url
  const parameters = url.slice(start + 1).split('&')
  if (parameters.length > MOST_PARAMETERS) return url
  const kept: { readonly root: string; readonly parameter: string }[] = []
  for (const parameter of parameters) {
    const name = nameOf(parameter)
    if (name === undefined) return url
    if (parameter !== '' && !ignored.has(name)) kept.push({ root: rootOf(name), parameter })
  }
  kept.sort((a, b) => (a.root < b.root ? -1 : a.root > b.root ? 1 : 0))
  const path = url.slice(0, start)
  return kept.length === 0 ? path : `${path}?${kept.map((each) => each.parameter).join('&')}`
}

/** Undefined if the name or the value is badly escaped. */
function nameOf(parameter: string): string | undefined {
  const [sent = ''] = parameter.split('=', 1)
  const name = sent.replaceAll('+', ' ')
  if (!parameter.includes('%')) return name
  try {
    decodeURIComponent(parameter)
    return decodeURIComponent(name)
  } catch {
    return undefined
  }
}

/** To a parser of nested values, `sort[name]` and `sort.date` are parts of one parameter, and their order counts. */
function rootOf(name: string): string {
  return /[^[\].]+/.exec(name)?.[0] ?? ''
}

/** A name in the `query` option. */
export interface Parameter {
  readonly name: string
  /** Finds it in a URL, however it is escaped. */
  readonly sent: RegExp
}

export function parameter(name: string): Parameter {
  const spellings = Array.from(Buffer.from(name), (byte) => {
    const hex = byte.toString(16).padStart(2, '0')
    return `(?:\\x${hex}|%${hex}${byte === 0x20 ? '|\\+' : ''})`
  })
  return { name, sent: new RegExp(`[?&;#]${spellings.join('')}(?![\\w-])`, 'i') }
}

/** Whether a schema or a hook has removed or renamed one that `url` holds. It may have had its effect by then. */
export function lacksSent(parameters: readonly Parameter[], values: Record<string, unknown>, url: string): boolean {
  for (const { name, sent } of parameters) if (values[name] === undefined && sent.test(url)) return true
  return false
}

/** Reads what the handler will read: a second parser could be made to disagree with the app's. */
export function chosenValues(parameters: readonly Parameter[], values: Record<string, unknown>): string | undefined {
  try {
    return canonicalKey(parameters.map(({ name }) => (values[name] === undefined ? [] : [values[name]])))
  } catch {
    // The app's parser made something that no key can hold. That is the client's doing, and no reason to fail.
    return undefined
  }
}
