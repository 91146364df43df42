import { LRUCache } from 'lru-cache'

/** A value for each of the last `count` keys. Bounded by size, since `max` would allocate room for all at once. */
export function recent<T extends NonNullable<unknown>>(count: number): LRUCache<string, T> {
  return new LRUCache({ maxSize: count, sizeCalculation: () => 1 })
}
