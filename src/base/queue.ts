/** First in, first out. `Array.shift` moves every element once an array is long. */
export class Queue<T> {
  #items: (T | undefined)[] = []
  #head = 0

  get length(): number {
    return this.#items.length - this.#head
  }

  /** The item that has so many `ahead` of it. */
  peek(ahead = 0): T | undefined {
    return this.#items[this.#head + ahead]
  }

  push(item: T): void {
    this.#items.push(item)
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined
    const item = this.#items[this.#head]
    this.#items[this.#head++] = undefined
    if (this.#head >= 1024 && this.#head >= this.length) this.#replace(this.all())
    return item
  }

  /** Puts `items` ahead of all others, in their order. */
  unshift(items: T[]): void {
    this.#replace(items.concat(this.all()))
  }

  all(): T[] {
    return this.#items.slice(this.#head) as T[]
  }

  some(matches: (item: T) => boolean): boolean {
    return this.#items.some((item) => item !== undefined && matches(item))
  }

  filter(matches: (item: T) => boolean): T[] {
    return this.all().filter(matches)
  }

  /** Takes out the items that match, by default all of them. */
  remove(matches: (item: T) => boolean = () => true): T[] {
    const removed = this.filter(matches)
    if (removed.length > 0) this.#replace(this.filter((item) => !matches(item)))
    return removed
  }

  #replace(items: T[]): void {
    this.#items = items
    this.#head = 0
  }
}
