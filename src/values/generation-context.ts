import { type Duration, duration } from '../base/duration'
import type { Generation, Product } from '../cache/job'
import { tagList } from '../cache/policy'
import { Lazy, withLazy } from './lazy'
import type { StoredValue } from './stored-value'

export interface GenerationContext {
  /** Aborts after `generationTime`, and when the app closes. */
  readonly signal: AbortSignal
  /** The old value, if there is one. */
  readonly previous: unknown
  /** Overrides the policy's `ttl` for this value. */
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
    setTtl(ttl) {
      choices.ttl = duration(ttl, 'setTtl')
    },
    addTags(...tags) {
      generation.addTags(tagList(tags, 'addTags'))
    },
    skip() {
      choices.use = 'skip'
    },
  })
}
