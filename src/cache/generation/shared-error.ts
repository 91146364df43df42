const COOKIE = /^set-cookie2?$/i
/** A class may have these as getters of private fields, which a copy lacks. */
const READ_BY_FASTIFY = ['name', 'message', 'code', 'status', 'statusCode', 'headers']

/**
 * The error that callers other than the generating one fail with. A's generator calls an API, whose client throws with
 * the response's `headers`; B has waited for A; Fastify copies an error's `headers` to B's reply, with A's cookie.
 */
export function forOthers(error: unknown): unknown {
  const original = Object(error) as Record<string, unknown>
  const headers = Object.entries(Object(original.headers))
  const shared = headers.filter(([name]) => !COOKIE.test(name))
  if (shared.length === headers.length) return error
  const copy: object = Object.setPrototypeOf(new Error(), Object.getPrototypeOf(original))
  for (const name of [...Object.getOwnPropertyNames(original), ...READ_BY_FASTIFY]) {
    if (!(name in original)) continue
    const value = name === 'headers' ? Object.fromEntries(shared) : original[name]
    const enumerable = Object.prototype.propertyIsEnumerable.call(original, name)
    Object.defineProperty(copy, name, { value, enumerable, writable: true, configurable: true })
  }
  return copy
}
