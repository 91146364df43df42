import { type Duration, duration } from '../base/duration'
import type { Generation, Product } from '../cache/job'
import { tagList } from '../cache/policy'
import { SELF, sharedGetter } from './shared-getter'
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

/** Every member is the object's own, so that a generator may spread it or take it apart. */
export class GeneratorContext implements GenerationContext {
  static readonly #SIGNAL = sharedGetter((self: GeneratorContext) => self.#generation.signal)
  static readonly #PREVIOUS = sharedGetter((self: GeneratorContext) => {
    self.#previous ??= { value: self.#generation.previous?.value.read() }
    return self.#previous.value
  })

  readonly [SELF] = (): this => this
  declare readonly signal: AbortSignal
  declare readonly previous: unknown
  readonly #generation: Generation<StoredValue>
  readonly #choices: Choices
  #previous: { readonly value: unknown } | undefined

  constructor(generation: Generation<StoredValue>, choices: Choices) {
    this.#generation = generation
    this.#choices = choices
    Object.defineProperty(this, 'signal', GeneratorContext.#SIGNAL)
    Object.defineProperty(this, 'previous', GeneratorContext.#PREVIOUS)
  }

  readonly setTtl = (ttl: Duration): void => {
    this.#choices.ttl = duration(ttl, 'setTtl')
  }

  readonly addTags = (...tags: string[]): void => this.#generation.addTags(tagList(tags, 'addTags'))

  readonly skip = (): void => {
    this.#choices.use = 'skip'
  }
}
