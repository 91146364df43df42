/** Leads a getter to the object itself, when it is read through a `Proxy` or an `Object.create` of that. */
export const SELF = Symbol('fastify-dogpile.self')

/**
 * A getter for many objects to have as their own, so that each may be spread. One that is made anew for each object
 * is kept in V8's old space, and keeps the whole call alive with it.
 */
export function sharedGetter<T>(read: (self: T) => unknown): PropertyDescriptor {
  return {
    enumerable: true,
    configurable: true,
    get(this: { [SELF](): T }): unknown {
      return read(this[SELF]())
    },
  }
}
