import { LRUCache } from 'lru-cache'
import type { Operation } from './operation'
import type { ServerTime, Shard, Store } from './store'

interface Slot {
  /** Latin-1: one byte a character, without a Buffer's overhead. */
  readonly bytes: string
  readonly cas: number
  readonly flags: number
  expiresAt: number
}

/** What a slot, its key and its place in the list take besides their characters. */
const SLOT_OVERHEAD = 320
/** Locks and placeholders need some room, however little is allowed for values. */
const LEAST_BYTES = 1 << 20

/** The in-process store: one shard that behaves as memcached does, and evicts the least recently used. */
export class MemoryStore implements Store, Shard {
  readonly name = 'memory'
  readonly itemLimit = Infinity
  readonly isOrdered = true
  readonly tellsCas = true
  readonly bootId = 0
  readonly shards: readonly Shard[] = [this]
  private readonly slots: LRUCache<string, Slot>
  /** Items so large that they would evict most others are kept apart, with room for one value of `maxValueBytes`. */
  private readonly large: LRUCache<string, Slot>
  private writes = 0

  constructor(
    maxBytes: number,
    maxValueBytes: number,
    private readonly now: () => number = () => Date.now(),
  ) {
    const sizeCalculation = (slot: Slot, key: string): number => slot.bytes.length + key.length + SLOT_OVERHEAD
    this.slots = new LRUCache({ maxSize: Math.max(maxBytes, LEAST_BYTES), sizeCalculation })
    this.large = new LRUCache({ maxSize: maxValueBytes + LEAST_BYTES, sizeCalculation })
  }

  shardFor(): Shard {
    return this
  }

  time(): ServerTime {
    const now = this.now()
    return { earliest: now, latest: now }
  }

  async send(operations: readonly Operation[]): Promise<void> {
    for (const operation of operations) operation.succeed(this.apply(operation), BigInt(this.writes))
  }

  private apply({ verb, key, value, seconds, flags, operand }: Operation): unknown {
    const slot = this.find(key)
    switch (verb) {
      case 'get':
        return slot && { value: Buffer.from(slot.bytes, 'latin1'), cas: BigInt(slot.cas), flags: slot.flags }
      case 'set':
      case 'add':
      case 'cas': {
        const isAllowed = verb === 'set' || (verb === 'add' ? !slot : slot?.cas === Number(operand))
        return isAllowed && this.write(key, value.toString('latin1'), this.expiry(seconds), flags)
      }
      case 'append':
        return slot !== undefined && this.write(key, slot.bytes + value.toString('latin1'), slot.expiresAt, slot.flags)
      case 'delete':
        return this.remove(key)
      case 'touch':
        if (slot) slot.expiresAt = this.expiry(seconds)
        return slot !== undefined
      case 'increment':
        return this.increment(key, slot && /^\d+$/.test(slot.bytes) ? slot : undefined, operand)
    }
  }

  private increment(key: string, counter: Slot | undefined, initial: bigint | undefined): bigint | undefined {
    const count = counter ? BigInt(counter.bytes) + 1n : initial
    if (count === undefined) this.remove(key)
    else this.write(key, String(count), counter?.expiresAt ?? Infinity, counter?.flags)
    return count
  }

  private find(key: string): Slot | undefined {
    const slot = this.slots.get(key) ?? this.large.get(key)
    if (!slot || this.now() < slot.expiresAt) return slot
    this.remove(key)
    return undefined
  }

  private write(key: string, bytes: string, expiresAt: number, flags = 0): true {
    this.remove(key)
    const shelf = bytes.length > this.slots.maxSize / 2 ? this.large : this.slots
    shelf.set(key, { bytes, cas: ++this.writes, flags, expiresAt })
    return true
  }

  private remove(key: string): void {
    if (!this.slots.delete(key)) this.large.delete(key)
  }

  private expiry(seconds: number): number {
    return seconds === 0 ? Infinity : this.now() + seconds * 1000
  }
}
