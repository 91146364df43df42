import { type Dictionary, parseDictionary } from 'structured-headers'
import { directives, type Fields, fieldText, namesIn } from './fields'

/** The cache directives that rule a response. */
export interface Control {
  /** By lower-case name, with their arguments. */
  readonly directives: ReadonlyMap<string, string>
  /** Also those of a malformed list: for reading what restricts sharing. */
  readonly names: readonly string[]
  /** They come from a targeted header, so `Expires` does not count. */
  readonly isTargeted: boolean
}

const TAKE_SECONDS = ['max-age', 's-maxage', 'stale-while-revalidate', 'stale-if-error']

/** From the first of `targets` that is valid and not empty, and else from `Cache-Control` (RFC 9213 §2.2). */
export function controlOf(headers: Fields, targets: readonly string[] = []): Control {
  // `Private` makes a targeted header invalid, and in `max-age=60; private` it is a mere parameter. Both were meant.
  const names: string[] = []
  for (const target of targets) {
    const members = dictionaryIn(fieldText(headers[target]))
    if (!members?.size) {
      names.push(...namesIn(headers[target]))
      continue
    }
    const found = directivesIn(members)
    for (const [, parameters] of members.values()) names.push(...parameters.keys())
    return { directives: found, names: [...names, ...found.keys()], isTargeted: true }
  }
  const control = headers['cache-control']
  return { directives: directives(control), names: namesIn(control).concat(names), isTargeted: false }
}

function dictionaryIn(text: string): Dictionary | undefined {
  try {
    return parseDictionary(text)
  } catch {
    return undefined
  }
}

/** A value of the wrong type, as in `max-age="60"`, is left out rather than converted (RFC 9213 §2.1). */
function directivesIn(members: Dictionary): Map<string, string> {
  const found = new Map<string, string>()
  for (const [name, [value]] of members) {
    if (!TAKE_SECONDS.includes(name)) {
      if (value !== false) found.set(name, '')
    } else if (Number.isInteger(value)) found.set(name, String(value))
  }
  return found
}
