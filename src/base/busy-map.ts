const DELETIONS_PER_MAP = 256

class Cell<V> {
  constructor(public value: V | undefined) {}
}

/**
 * A map for entries that come and go by the thousand. Its keys must be small.
 *
 * V8 links each table that a `Map` has outgrown to the next, and leaves its entries in it. One table grows old; all that
 * passes through then outlives every minor collection; V8 concludes that requests live long, and from then on allocates
 * their parts where only a full collection frees them. So a deleted value is cut loose, and the `Map` is often replaced.
 */
export class BusyMap<K extends string | number, V> {
  private map = new Map<K, Cell<V>>()
  private deletions = 0

  get(key: K): V | undefined {
    return this.map.get(key)?.value
  }

  set(key: K, value: V): void {
    const cell = this.map.get(key)
    if (cell) cell.value = value
    else this.map.set(key, new Cell(value))
  }

  delete(key: K): void {
    const cell = this.map.get(key)
    if (!cell) return
    cell.value = undefined
    this.map.delete(key)
    if (++this.deletions < DELETIONS_PER_MAP + this.map.size) return
    this.map = new Map(this.map)
    this.deletions = 0
  }

  values(): V[] {
    return Array.from(this.map.values(), (cell) => cell.value as V)
  }
}
