import type { FieldValue } from '../protocol/fields'

/**
 * The headers among the arguments of `writeHead`, which become an object of our own. Once any header has been set, Node
 * keeps only the last cookie of a flat list, and throws on a list of pairs.
 */
export function headersAmong(values: unknown[]): Record<string, FieldValue> {
  const at = values.findIndex((value) => typeof value === 'object' && value !== null)
  if (at === -1) return {}
  const given = values[at] as object
  const headers = Array.isArray(given) ? byName(Array.isArray(given[0]) ? given.flat() : given) : { ...given }
  values[at] = headers
  return headers
}

function byName(lines: readonly FieldValue[]): Record<string, FieldValue> {
  const named = new Map<string, FieldValue>()
  for (let index = 0; index < lines.length; index += 2) {
    const [name, value] = [String(lines[index]).toLowerCase(), lines[index + 1]]
    named.set(name, named.has(name) ? [named.get(name), value].flat().map(String) : value)
  }
  return Object.fromEntries(named)
}
