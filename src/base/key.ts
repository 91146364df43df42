import { types } from 'node:util'
import { InvalidKey } from './errors'

type KeyPart = string | number | bigint | boolean | null | Date | readonly KeyPart[] | object

/** Names a value. `'a'` and `['a']` are the same key, as are `7` and `'7'`, and objects in any property order. */
export type Key = string | number | readonly KeyPart[]

export const MAX_KEY_BYTES = 65_536
const MAX_DEPTH = 32
const NEEDS_NO_ESCAPE = /^[ !#-[\]-~]*$/
const PLAIN_KEY = /^\["[ !#-[\]-~]*"\]$/

/** The one text that all spellings of a key share. Stored entries are found by it, so it must never change. */
export function canonicalKey(key: unknown): string {
  // Most keys are one short string.
  if (typeof key === 'string' && key.length <= MAX_KEY_BYTES / 3) {
    // Testing the whole also has V8 join its pieces, which a `Map` would do twice.
    const whole = `["${key}"]`
    return PLAIN_KEY.test(whole) ? whole : `[${JSON.stringify(key)}]`
  }
  if (typeof key !== 'string' && typeof key !== 'number' && !Array.isArray(key)) {
    throw new InvalidKey(`it takes a string, a number or an array, not ${key === null ? 'null' : typeof key}`)
  }
  return new KeyWriter().write(Array.isArray(key) ? key : [key])
}

/** `JSON.stringify`, which takes three times as long as finding that there is nothing to escape. */
function quoted(text: string): string {
  return NEEDS_NO_ESCAPE.test(text) ? `"${text}"` : JSON.stringify(text)
}

class KeyWriter {
  private bytes = 0
  private readonly path: (string | number)[] = []

  write(part: unknown): string {
    if (typeof part === 'string') return this.quote(part)
    if (typeof part === 'bigint' || (typeof part === 'number' && !Number.isNaN(part))) return this.quote(String(part))
    if (typeof part === 'boolean' || part === null) return this.spend(String(part))
    if (part === undefined) throw this.refuse('undefined; if that part is optional, add `?? null` to it')
    if (typeof part !== 'object') throw this.refuse(typeof part === 'function' ? 'a function' : String(part))
    if (types.isDate(part)) {
      if (Number.isNaN(part.getTime())) throw this.refuse('an invalid date')
      return this.spend(`@${part.getTime()}`)
    }
    if (this.path.length === MAX_DEPTH) throw new InvalidKey(`it is nested deeper than ${MAX_DEPTH} levels`)
    return Array.isArray(part) ? this.array(part) : this.object(part as Record<string, unknown>)
  }

  private array(parts: readonly unknown[]): string {
    let written = ''
    for (let index = 0; index < parts.length; index++) {
      written += (index === 0 ? '' : this.spend(',')) + this.child(index, parts[index])
    }
    return `[${written}]`
  }

  private object(parts: Record<string, unknown>): string {
    // A class may hide what tells two instances apart. Fastify's params and query have a bare prototype of their own.
    const kind = (Object.getPrototypeOf(parts) as { constructor?: { name?: string } } | null)?.constructor?.name
    if (kind !== undefined && kind !== 'Object') throw this.refuse(`an instance of ${kind || 'a class'}`)
    // Left out, these would pool keys that differ in them, such as an ORM's `{ [Op.gt]: 5 }` and `{ [Op.lt]: 5 }`.
    for (const symbol of Object.getOwnPropertySymbols(parts)) {
      if (Object.prototype.propertyIsEnumerable.call(parts, symbol)) {
        throw this.refuse(`an object with the property ${String(symbol)}`)
      }
    }
    const names: string[] = []
    for (const name in parts) {
      if (!Object.hasOwn(parts, name)) throw this.refuse(`an object that inherits the property ${name}`)
      names.push(name)
    }
    names.sort()
    return `{${names.map((name) => this.quote(name) + this.spend(':') + this.child(name, parts[name])).join()}}`
  }

  private child(name: string | number, part: unknown): string {
    this.path.push(name)
    const written = this.write(part)
    this.path.pop()
    return written
  }

  private quote(part: string): string {
    return quoted(this.spend(part))
  }

  /** Counts as it goes, so that a huge key is refused before it is built. */
  private spend(part: string): string {
    this.bytes += part.length > MAX_KEY_BYTES ? part.length : Buffer.byteLength(part)
    if (this.bytes > MAX_KEY_BYTES) throw new InvalidKey('it is longer than 64 KiB')
    return part
  }

  private refuse(what: string): Error {
    const path = this.path.map((name) => (typeof name === 'number' ? `[${name}]` : `.${name}`)).join('')
    return new InvalidKey(`key${path} is ${what}`)
  }
}
