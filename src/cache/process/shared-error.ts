import { isSetCookie } from '../../base/set-cookie'

/**
 * The error for callers other than the one who generated: the same, but with no `Set-Cookie` in its `headers`. HTTP clients
 * throw with the headers of a response, and Fastify would copy them to each waiter's reply.
 */
export function forOthers(error: unknown): unknown {
  const original = Object(error) as Record<PropertyKey, unknown>
  const headers = Object.entries(Object(original.headers))
  const shared = headers.filter(([name]) => !isSetCookie(name))
  if (shared.length === headers.length) return error
  const copy: object = Object.setPrototypeOf(new Error(), inheritingFrom(original))
  for (const name of [...Reflect.ownKeys(original), 'headers']) {
    const value = name === 'headers' ? Object.fromEntries(shared) : original[name]
    const enumerable = Object.prototype.propertyIsEnumerable.call(original, name)
    Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true })
  }
  return copy
}

/** A prototype for a copy. A class's getters, setters and methods may use private fields, which only the original has. */
function inheritingFrom(original: object): object {
  const orOnOriginal = (copy: object, use: (self: object) => unknown): unknown => {
    try {
      return use(copy)
    } catch (error) {
      if (error instanceof TypeError) return use(original)
      throw error
    }
  }
  return new Proxy(Object.create(Object.getPrototypeOf(original)), {
    get(prototype, name, copy): unknown {
      const value = orOnOriginal(copy, (self) => Reflect.get(prototype, name, self))
      if (typeof value !== 'function' || name === 'constructor') return value
      return (...values: unknown[]) => orOnOriginal(copy, (self) => value.apply(self, values))
    },
    set: (_prototype, name, value, copy) => Reflect.set({}, name, value, copy),
  })
}
