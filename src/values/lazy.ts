/** Stands for a member until that is first looked at. */
export class Lazy<T> {
  constructor(readonly make: () => T) {}
}

type Members = Record<string | symbol, unknown>

function settle(members: Members, name: string | symbol): unknown {
  const member = members[name]
  if (member instanceof Lazy) members[name] = member.make()
  return members[name]
}

const SETTLING: ProxyHandler<Members> = {
  get: settle,
  getOwnPropertyDescriptor(members, name) {
    settle(members, name)
    return Reflect.getOwnPropertyDescriptor(members, name)
  },
}

/**
 * A plain object to whoever reads, copies or wraps it. Getters would do as much, but V8 keeps one that is made for a
 * single object in old space, and the whole call with it.
 */
export function withLazy<T extends object>(members: { [Name in keyof T]: T[Name] | Lazy<T[Name]> }): T {
  return new Proxy(members as Members, SETTLING) as T
}
