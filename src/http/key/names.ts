export type NamePattern = string | RegExp

/** The names that an option such as `ignoreCookies` lists. */
export interface NameSet {
  has(name: string): boolean
  /** The same in every process that was given the same list, in any order. */
  readonly id: string
}

/** Undefined for an empty list. */
export function nameSet(patterns: readonly NamePattern[] = []): NameSet | undefined {
  if (patterns.length === 0) return undefined
  const exact = new Set(patterns.filter((each) => typeof each === 'string'))
  const expressions = patterns.filter((each) => typeof each !== 'string')
  return {
    // Unlike `test`, `search` does not go on from the last match of a RegExp with the flag `g`.
    has: (name) => exact.has(name) || expressions.some((each) => name.search(each) !== -1),
    id: JSON.stringify([[...exact].sort(), expressions.map(String).sort()]),
  }
}
