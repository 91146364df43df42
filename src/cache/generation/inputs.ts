import type { Subject } from '../events'
import type { TagSet } from '../invalidation/tag-set'
import type { Product } from '../job'
import type { Copy } from '../local/copy'
import type { Server } from '../servers'

/** What a generation's result, value or error, depends on. */
export interface Dependencies {
  readonly tags: TagSet
  readonly inputs: Inputs | undefined
}

/** What one generation reads from the cache while it runs. */
export class Inputs {
  private readonly waitingFor: string[] = []
  private readonly tags = new Set<string>()
  private earliestStaleAt = Infinity
  private readUnchecked = false
  private readUnstored = false
  private hasEnded = false

  constructor(
    readonly key: string,
    readonly subject: Subject,
    /** Whose slot of `maxGenerations` the generation runs in. Those inside it share that. */
    readonly slotOwner: object | undefined,
  ) {}

  get isOver(): boolean {
    return this.hasEnded
  }

  /** The keys that it is waiting for, once for each call. */
  get awaited(): readonly string[] {
    return this.waitingFor
  }

  get tagIds(): ReadonlySet<string> {
    return this.tags
  }

  /** When the first of them goes stale. */
  get staleAt(): number {
    return this.earliestStaleAt
  }

  /** False if the store could not vouch for one. It may have been invalidated, so what is made from it is not shared. */
  get areChecked(): boolean {
    return !this.readUnchecked
  }

  /** False if one was not to be stored, or they have more tags than an entry holds. What is made from them isn't either. */
  get areStorable(): boolean {
    return !this.readUnstored
  }

  /** Returns a function that ends the wait. */
  waitFor(key: string): () => void {
    this.waitingFor.push(key)
    return () => void this.waitingFor.splice(this.waitingFor.indexOf(key), 1)
  }

  addTags(tagIds: Iterable<string>): void {
    for (const tagId of tagIds) this.tags.add(tagId)
  }

  add(copy: Copy): void {
    this.addTags(copy.tags.ids)
    this.earliestStaleAt = Math.min(this.earliestStaleAt, copy.staleAt)
    this.readUnstored ||= copy.kind === 'skipped'
    if (!copy.head) this.addUnchecked(copy.place.server)
  }

  /** It got a value or an error that `server` could not vouch for. */
  addUnchecked({ outageTag }: Server): void {
    this.readUnchecked = true
    this.tags.add(outageTag)
  }

  /** A profile reads the settings and throws a 404. A page that catches it is made from those settings too. */
  addAll({ tags, inputs }: Dependencies): void {
    this.addTags(tags.ids)
    if (!inputs) return
    this.earliestStaleAt = Math.min(this.earliestStaleAt, inputs.staleAt)
    this.readUnchecked ||= !inputs.areChecked
    this.readUnstored ||= !inputs.areStorable
  }

  /** It may have got `product` straight from an inner generation, as an injected request gets its response. */
  addProduct(product: Product | undefined, madeFrom: Dependencies, staleAt: number): void {
    this.addAll(madeFrom)
    this.earliestStaleAt = Math.min(this.earliestStaleAt, staleAt)
    this.readUnstored ||= !product?.body || product.use === 'withhold'
  }

  noteTooMany(): void {
    this.readUnstored = true
  }

  /** What its timers and stray promises go on to ask for is no longer inside it. */
  end(): void {
    this.hasEnded = true
  }
}
