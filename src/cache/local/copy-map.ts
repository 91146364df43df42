import { Queue } from '../../base/queue'
import type { Copy } from './copy'

/** What the key of a dropped copy takes, besides its characters. */
const DROPPED_OVERHEAD = 150

/**
 * Copies by key, within `maxBytes`. Keys leave in the order in which they came, but one that has been used meanwhile
 * goes to the back. So a hit only sets a flag: an exact order of use would have it write to memory all over the heap.
 */
export class CopyMap {
  /**
   * A dropped copy leaves its key behind. A `Map` keeps each deleted entry in its bucket until it next grows, so a hot
   * key that was deleted a thousand times would take a thousand steps to look up.
   */
  private readonly byKey = new Map<string, Copy | null>()
  private readonly order = new Queue<string>()
  private bytes = 0

  constructor(readonly maxBytes: number) {}

  get room(): number {
    return this.maxBytes - this.bytes
  }

  /** True for a while after its copy was dropped, too. */
  has(key: string): boolean {
    return this.byKey.has(key)
  }

  get(key: string): Copy | undefined {
    const copy = this.byKey.get(key) ?? undefined
    copy?.noteUse()
    return copy
  }

  /** False if it does not fit. The key then has no copy. */
  set(copy: Copy): boolean {
    const fits = copy.size <= this.maxBytes
    if (fits) this.put(copy.place.key, copy)
    else this.drop(copy.place.key)
    return fits
  }

  drop(key: string): void {
    if (this.byKey.get(key)) this.put(key, null)
  }

  /** `copy` may be one that is no longer here. */
  grow(copy: Copy, bytes: number): void {
    const isHere = this.byKey.get(copy.place.key) === copy
    copy.grow(bytes)
    if (!isHere) return
    this.bytes += bytes
    this.set(copy)
  }

  private put(key: string, copy: Copy | null): void {
    const before = this.byKey.get(key)
    if (before === undefined) this.order.push(key)
    else copy?.noteUse()
    this.byKey.set(key, copy)
    this.bytes += sizeOf(key, copy) - sizeOf(key, before)
    while (this.bytes > this.maxBytes) this.evictOne(copy)
  }

  private evictOne(spared: Copy | null): void {
    const key = this.order.shift() as string
    const copy = this.byKey.get(key)
    if (copy && (copy.forgetUse() || copy === spared)) this.order.push(key)
    else {
      this.byKey.delete(key)
      this.bytes -= sizeOf(key, copy)
    }
  }
}

function sizeOf(key: string, copy: Copy | null | undefined): number {
  return copy === null ? 2 * key.length + DROPPED_OVERHEAD : (copy?.size ?? 0)
}
