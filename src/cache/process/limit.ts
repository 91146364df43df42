import type { Cancel } from '../../base/runtime'

/** For each owner that waits, the callbacks of its generations. */
type Queue = Map<string, Set<() => void>>

/**
 * `maxGenerations`: so many slots, and a queue for them. Generations with the same owner share a slot: the keys of a
 * batch, and a generation with those inside it.
 */
export class Limit {
  /** How many generations each owner has in its slot. */
  private readonly taken = new Map<string, number>()
  private readonly queue: Queue = new Map()
  /** Callers who have waited before, for a slot or a generation that came to nothing. They go first. */
  private readonly priority: Queue = new Map()

  constructor(private slots: number) {}

  get length(): number {
    return this.priority.size + this.queue.size
  }

  hasRoomFor(owner: string | undefined): boolean {
    return this.taken.size < this.slots || (owner !== undefined && this.taken.has(owner))
  }

  /** False if there is no room. An inner generation takes no new slot, but keeps its outer one's taken while it runs. */
  take(owner: string, isInner: boolean): boolean {
    if (isInner ? !this.taken.has(owner) : !this.hasRoomFor(owner)) return false
    this.taken.set(owner, (this.taken.get(owner) ?? 0) + 1)
    return true
  }

  /** `admit` is called once the slot has been taken for it. */
  enqueue(owner: string, hasWaited: boolean, admit: () => void): Cancel {
    const queue = this.priority.has(owner) || (hasWaited && !this.queue.has(owner)) ? this.priority : this.queue
    const admits = queue.get(owner) ?? new Set()
    queue.set(owner, admits.add(admit))
    return () => {
      if (admits.delete(admit) && admits.size === 0 && queue.get(owner) === admits) queue.delete(owner)
    }
  }

  free(owner: string): void {
    const count = this.taken.get(owner) ?? 0
    if (count > 1) this.taken.set(owner, count - 1)
    else this.taken.delete(owner)
    this.admitNext()
  }

  /** Lets everyone through, to find the cache closed. */
  close(): void {
    this.slots = Infinity
    this.admitNext()
  }

  private admitNext(): void {
    for (const queue of [this.priority, this.queue]) {
      for (const [owner, admits] of queue) {
        if (this.taken.size >= this.slots) return
        queue.delete(owner)
        this.taken.set(owner, admits.size)
        for (const admit of admits) admit()
      }
    }
  }
}
