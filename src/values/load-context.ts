import { InvalidKey } from '../base/errors'
import { canonicalKey, type Key } from '../base/key'
import type { GenerationContext } from './generation-context'
import { SELF, sharedGetter } from './shared-getter'

export interface LoadContext<K> {
  /** Aborts after `generationTime`, and when the app closes. */
  readonly signal: AbortSignal
  /** What a generator of this one key would be given. */
  contextOf(key: K): GenerationContext
}

type ByName = ReadonlyMap<string, { readonly context: GenerationContext }>

/** Every member is the object's own, so that `load` may spread it or take it apart. */
export class BatchContext implements LoadContext<Key> {
  /** The first key began first, so it runs out of time first. */
  static readonly #SIGNAL = sharedGetter((self: BatchContext) => self.#byName.values().next().value?.context.signal)

  readonly [SELF] = (): this => this
  declare readonly signal: AbortSignal
  readonly #byName: ByName

  constructor(byName: ByName) {
    this.#byName = byName
    Object.defineProperty(this, 'signal', BatchContext.#SIGNAL)
  }

  readonly contextOf = (key: Key): GenerationContext => {
    const context = this.#byName.get(canonicalKey(key))?.context
    if (!context) throw new InvalidKey('contextOf takes one of the keys that load was given')
    return context
  }
}
