import { type Tick, tick } from '../../base/tick'
import type { Caller } from '../caller'
import type { Context } from '../context'
import { tagIdOf } from '../entry/names'
import type { Standing } from '../invalidation/standing'
import type { TagSet } from '../invalidation/tag-set'
import type { Generation, Job, Product } from '../job'
import type { Copy } from '../local/copy'
import { MAX_TAGS } from '../policy'
import type { Place } from '../servers'
import type { OwnGeneration } from './flight'
import type { Inputs } from './inputs'
import type { Nesting } from './nesting'

/** One call of a job's `generate`. */
export class Run<T> implements Generation<T>, OwnGeneration {
  readonly job: Job<T>
  readonly began: Tick = tick()
  readonly beganAt: number
  private allTags: TagSet
  private read: Inputs | undefined
  private controller: AbortController | undefined

  constructor(
    private readonly context: Context,
    caller: Caller<T>,
    readonly place: Place,
    readonly isFenced: boolean,
    readonly previous: Copy<T> | undefined,
    private readonly nesting: Nesting | undefined,
  ) {
    this.job = caller.job
    this.beganAt = context.runtime.now()
    this.allTags = caller.tags()
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController()
    return this.controller.signal
  }

  get tags(): TagSet {
    return this.allTags
  }

  /** With `nested`, what it read from the cache, if anything. */
  get inputs(): Inputs | undefined {
    return this.read?.tagIds.size ? this.read : undefined
  }

  /** `slotOwner` is passed on to the generations inside it. */
  generate(slotOwner: object | undefined): Promise<Product | undefined> {
    return this.nesting ? this.generateInside(this.nesting, slotOwner) : this.job.generate(this)
  }

  addTags(tags: readonly string[]): void {
    if (tags.length > 0) this.allTags = this.allTags.plus(tags.map(tagIdOf))
  }

  renewsPrevious(): void {
    if (this.previous && this.nesting?.isTracked) this.read?.addTags(this.previous.tags.ids)
  }

  abort(reason: Error): void {
    this.controller ??= new AbortController()
    this.controller.abort(reason)
    if (this.read) this.nesting?.unlist(this.read)
  }

  get isAborted(): boolean {
    return this.controller?.signal.aborted ?? false
  }

  /** By what this process has heard since it began. That has to do where the store can't judge. */
  standingByNews(): Standing {
    return this.place.standingOf(this.allTags, this.began)
  }

  isInvalidated(): boolean {
    return this.standingByNews() === 'void'
  }

  private async generateInside(nesting: Nesting, slotOwner: object | undefined): Promise<Product | undefined> {
    const { job, context } = this
    const outers = nesting.isTracked ? nesting.outers() : []
    const product = await this.gatherInputs(nesting, slotOwner)
    const staleAt = context.runtime.now() + (product?.ttl ?? job.policy.ttl)
    for (const outer of outers) outer.addProduct(product, this, staleAt)
    return product
  }

  private async gatherInputs(nesting: Nesting, slotOwner: object | undefined): Promise<Product | undefined> {
    const inputs = nesting.begin(this.job, slotOwner)
    this.read = inputs
    try {
      return await nesting.inside([inputs], () => this.job.generate(this))
    } finally {
      inputs.end()
      nesting.unlist(inputs)
      try {
        if (inputs.tagIds.size > 0) this.allTags = this.allTags.plus([...inputs.tagIds])
      } catch {
        inputs.noteTooMany()
        this.context.log.warn(
          { ...this.job.subject, limit: MAX_TAGS },
          'dogpile: a value is made from too many entries and tags',
        )
      }
    }
  }
}
