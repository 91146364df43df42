import { InvalidKey } from '../base/errors'
import { canonicalKey, type Key } from '../base/key'
import type { GenerationContext } from './generation-context'
import { Lazy, withLazy } from './lazy'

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
