import { listOf, text } from '../base/check'
import { type Duration, remainingDuration } from '../base/duration'
import { InvalidKey } from '../base/errors'
import { canonicalKey, type Key } from '../base/key'
import type { Generation, Product } from '../cache/job'
import type { StoredValue } from './stored-value'

export interface GenerationContext {
  /** Aborts after `generationTime`, and when the app closes. */
  readonly signal: AbortSignal
  /** The old value, if there is one. */
  readonly previous: unknown
  /** With `replicaLag`: the key or one of its tags was invalidated so lately that a replica may be behind. */
  readonly recentlyInvalidated: boolean
  /** Overrides the policy's `ttl` for this value. With 0 or less, it is not stored. */
  setTtl(ttl: Duration): void
  addTags(...tags: string[]): void
  /** Stores nothing. This process's waiters get the value, and other processes generate side by side. */
  skip(): void
}

/** What a generator has chosen through its context. */
export type Choices = Pick<Product, 'ttl' | 'use'>

export function generationContext(generation: Generation<StoredValue>, choices: Choices): GenerationContext {
  return withLazy<GenerationContext>({
    signal: new Lazy(() => generation.signal),
    previous: new Lazy(() => generation.previous?.value.read()),
    recentlyInvalidated: generation.recentlyInvalidated,
    setTtl(ttl) {
      choices.ttl = remainingDuration(ttl, 'setTtl')
    },
    addTags(...tags) {
      generation.addTags(listOf(text)(tags, 'addTags'))
    },
    skip() {
      choices.use = 'skip'
    },
  })
}

export interface LoadContext<K> {
  /** Aborts after `generationTime`, and when the app closes. */
  readonly signal: AbortSignal
  /** What a generator of this one key would be given. */
  contextOf(key: K): GenerationContext
}

export function loadContext(byName: ReadonlyMap<string, { readonly context: GenerationContext }>): LoadContext<Key> {
  return withLazy<LoadContext<Key>>({
    // The first key began first, so it runs out of time first.
    signal: new Lazy(() => byName.values().next().value?.context.signal as AbortSignal),
    contextOf(key) {
      const context = byName.get(canonicalKey(key))?.context
      if (!context) throw new InvalidKey('contextOf takes one of the keys that load was given')
      return context
    },
  })
}

/** Stands for a member until that is first looked at. */
class Lazy<T> {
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
 * An object whose `Lazy` members are made when they are first read or copied. It has no getters, because V8 allocates
 * one that is made for a single object in old space, where it keeps the whole call alive.
 */
function withLazy<T extends object>(members: { [Name in keyof T]: T[Name] | Lazy<T[Name]> }): T {
  return new Proxy(members as Members, SETTLING) as T
}
