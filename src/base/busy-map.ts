const DELETIONS_PER_MAP = 256

class Cell<V> {
  constructor(public value: V | undefined) {}
}

/**
 * A map for entries that come and go by the thousand. Its keys must be small.
 *
 * A deleted value must be free for the next minor collection. But V8 leaves entries in each table that a `Map` has
 * outgrown, and links it to the next. Once one such table is in old space, it keeps all later values alive, and V8
 * starts to allocate requests in old space too. So a deleted value is cut loose, and the `Map` is often replaced.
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

const NONE: readonly never[] = []

/** A list for each key, oldest first. Lists are replaced, never changed, so a loop over one survives a removal. */
export class BusyLists<T> {
  private readonly byKey = new BusyMap<string, readonly T[]>()

  of(key: string): readonly T[] {
    return this.byKey.get(key) ?? NONE
  }

  add(key: string, item: T): void {
    this.byKey.set(key, [...this.of(key), item])
  }

  remove(key: string, item: T): void {
    const others = this.of(key).filter((each) => each !== item)
    if (others.length > 0) this.byKey.set(key, others)
    else this.byKey.delete(key)
  }

  all(): T[] {
    return this.byKey.values().flat()
  }
}
