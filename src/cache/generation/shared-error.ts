const COOKIE = /^set-cookie2?$/i

/**
 * The error that callers other than the generating one fail with. A's generator calls an API, whose client throws with
 * the response's `headers`; B has waited for A; Fastify copies an error's `headers` to B's reply, with A's cookie.
 */
export function forOthers(error: unknown): unknown {
  const original = Object(error) as Record<PropertyKey, unknown>
  const headers = Object.entries(Object(original.headers))
  const shared = headers.filter(([name]) => !COOKIE.test(name))
  if (shared.length === headers.length) return error
  const copy: object = Object.setPrototypeOf(new Error(), inheritingFrom(original))
  for (const name of [...Reflect.ownKeys(original), 'headers']) {
    const value = name === 'headers' ? Object.fromEntries(shared) : original[name]
    const enumerable = Object.prototype.propertyIsEnumerable.call(original, name)
    Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true })
  }
  return copy
}

/** A prototype for a copy. A class's getters and methods may use private fields, so they run on the original. */
function inheritingFrom(original: Record<PropertyKey, unknown>): object {
  return new Proxy(Object.create(Object.getPrototypeOf(original)), {
    get(_, name): unknown {
      const value = original[name]
      return typeof value === 'function' && !(name in Error.prototype) ? value.bind(original) : value
    },
  })
}
