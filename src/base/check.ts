import { inspect } from 'node:util'
import { InvalidOption } from './errors'
import { TOKEN } from './http-token'

/** Checks one option and returns it in the form the code uses. `name` is its full path, for the message. */
export type Check<T> = (value: unknown, name: string) => T

export type Checked<Shape> = { [Name in keyof Shape]?: Shape[Name] extends Check<infer T> ? T : never }

/** The error for `value`. It shows objects by their kind only, because they may hold a password. */
export function invalid(name: string, takes: string, value: unknown): Error {
  return new InvalidOption(name, `it takes ${takes}, not ${describe(value)}`)
}

function describe(value: unknown): string {
  if (Array.isArray(value)) return value.length === 0 ? 'an empty array' : 'an array'
  if (typeof value === 'function') return 'a function'
  return typeof value === 'object' && value !== null ? 'an object' : inspect(value, { maxStringLength: 60 })
}

/** Checks an object of options against `shape`. Undefined options are left out, and unknown ones refused. */
export function checkOptions<Shape extends Record<string, Check<unknown>>>(
  shape: Shape,
  options: unknown,
  path: string,
): Checked<Shape> {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid(path || 'options', 'an object', options)
  }
  const checked: Record<string, unknown> = {}
  const given = withInherited(shape, options)
  for (const option of Object.keys(given)) {
    const name = path ? `${path}.${option}` : option
    const check = Object.hasOwn(shape, option) ? shape[option] : undefined
    if (!check) throw new InvalidOption(name, `it is unknown; the options are ${Object.keys(shape).join(', ')}`)
    const value = given[option]
    if (value !== undefined) checked[option] = check(value, name)
  }
  return checked as Checked<Shape>
}

/** `options`, with those of `shape` that it inherits as its own. A class's `user()` must not be passed over in silence. */
export function withInherited(shape: object, options: object): Record<string, unknown> {
  if (Object.getPrototypeOf(options) === Object.prototype) return options as Record<string, unknown>
  const all: Record<string, unknown> = { ...options }
  for (const option of Object.keys(shape)) {
    if (Object.hasOwn(all, option) || !(option in options) || option in Object.prototype) continue
    const value: unknown = Reflect.get(options, option)
    all[option] = typeof value === 'function' ? value.bind(options) : value
  }
  return all
}

export function when<T>(takes: string, accepts: (value: unknown) => boolean): Check<T> {
  return (value, name) => {
    if (!accepts(value)) throw invalid(name, takes, value)
    return value as T
  }
}

export const flag: Check<boolean> = when('true or false', (value) => typeof value === 'boolean')

export const text: Check<string> = when('a non-empty string', (value) => typeof value === 'string' && value !== '')

export const headerName: Check<string> = when(
  'a header name',
  (value) => typeof value === 'string' && value !== '*' && new RegExp(`^${TOKEN}$`).test(value),
)

export function callback<T>(): Check<T> {
  return when('a function', (value) => typeof value === 'function')
}

export function wholeNumber(least: number): Check<number> {
  return when(`a whole number from ${least} up`, (value) => Number.isSafeInteger(value) && (value as number) >= least)
}

export function listOf<T>(item: Check<T>): Check<T[]> {
  return (value, name) => {
    if (!Array.isArray(value)) throw invalid(name, 'an array', value)
    return Array.from(value, (each, index) => item(each, `${name}[${index}]`))
  }
}

/** A callback that must be synchronous. Its promise would otherwise pass for `true`, or for no result. */
export function synchronous<Given, Result>(value: unknown, name: string): (given: Given) => Result {
  const call = callback<(given: Given) => Result>()(value, name)
  return (given) => {
    const result = call(given)
    if (typeof (result as PromiseLike<unknown> | undefined)?.then !== 'function') return result
    // Its rejection would end the process.
    Promise.resolve(result).catch(() => {})
    throw new InvalidOption(name, 'it returned a promise, and must be synchronous')
  }
}
