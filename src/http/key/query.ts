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
