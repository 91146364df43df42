import { BusyMap } from './busy-map'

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
