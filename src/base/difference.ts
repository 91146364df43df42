import { isDeepStrictEqual, types } from 'node:util'

const LONGEST_PATH = 200
/** What a programmer would call a property. Other names, such as ids, addresses and tokens, are likely to be data. */
const PLAIN_NAME = /^[\p{L}_$@][\p{L}_$-]{0,39}\d{0,2}$/u

/**
 * Where two values first differ, as in `items[3].price`: empty for the values as a whole, and undefined if they are equal.
 * Properties named in `ignored` don't count, at any depth, and neither does the order of properties. It shows no value,
 * so a member of a `Map` or a `Set` goes by its position, and a property whose name is not plain by `*`.
 */
export function firstDifference(one: unknown, other: unknown, ignored: readonly string[]): string | undefined {
  if (isDeepStrictEqual(one, other)) return undefined
  return pathTo(one, other, ignored, new Map())?.replace(/^\./, '').slice(0, LONGEST_PATH)
}

/** `seen` holds the pairs that are being compared, since a custom serializer may allow cycles. */
function pathTo(
  one: unknown,
  other: unknown,
  ignored: readonly string[],
  seen: Map<object, unknown>,
): string | undefined {
  if (!isContainer(one) || !isContainer(other)) return isDeepStrictEqual(one, other) ? undefined : ''
  if (seen.get(one) === other) return undefined
  if (kindOf(one) !== kindOf(other)) return ''
  seen.set(one, other)
  const isList = Symbol.iterator in one
  const [left, right] = [one, other].map((each) => (isList ? [...(each as Iterable<unknown>)] : each)) as [
    object,
    object,
  ]
  for (const name of new Set([...Object.keys(left), ...Object.keys(right)])) {
    if (!isList && ignored.includes(name)) continue
    const isInBoth = Object.hasOwn(left, name) && Object.hasOwn(right, name)
    const rest = isInBoth ? pathTo(Reflect.get(left, name), Reflect.get(right, name), ignored, seen) : ''
    if (rest !== undefined) return (isList ? `[${name}]` : `.${PLAIN_NAME.test(name) ? name : '*'}`) + rest
  }
  return undefined
}

function isContainer(value: unknown): value is object {
  if (Array.isArray(value) || types.isMap(value) || types.isSet(value)) return true
  return kindOf(value) === '[object Object]' && !(Symbol.iterator in (value as object))
}

function kindOf(value: unknown): string {
  return Object.prototype.toString.call(value)
}
