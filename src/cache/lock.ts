import { expiryFor, type Item } from '../store/store'
import type { Context } from './context'
import type { Subject } from './events'
import type { Link } from './link'
import { recentTimes } from './recent-times'
import { type Cancel, uniqueId } from './runtime'

/**
 * - `held`: someone is generating.
 * - `cooling`: a generation has just failed, and an old value stands in.
 * - `free`, `overdue`: let go, the latter after `generationTime`. The store can't delete on a condition.
 */
type LockState = 'held' | 'cooling' | 'free' | 'overdue'

export const COOLING_TIME = 1000
/** Its holder ends the cooling. The expiry is for one who died, and must not come first when memcached skips a tick. */
const COOLING_LIFE = 2 * COOLING_TIME
const RELEASED_LIFE = 10_000

/** Junk is free. */
export function stateIn(item: Item | undefined): LockState {
  const state = item && /^(held|cooling|overdue) [\w-]{16}$/.exec(item.value.toString('latin1', 0, 32))?.[1]
  return (state as LockState | undefined) ?? 'free'
}

/** Every lock that this process holds or is trying for. */
export class Locks {
  readonly open = new Set<Lock>()
  /** When each lock was last seen held. If it is gone so soon that its release would still show, it has lapsed. */
  readonly seenHeld = recentTimes(1000)

  constructor(readonly context: Context) {}

  async close(): Promise<void> {
    await Promise.all(Array.from(this.open, (lock) => lock.release('free')))
  }
}

/** The right to replace one head. An invalidation makes a new head, and so frees callers from a doomed generation. */
export class Lock {
  /** It was won from a holder who died or ran out of time. */
  isTakeover = false
  private readonly key: string
  private readonly owner: string
  /** Steps run in turn, so that a renewal can't undo a release. */
  private steps: Promise<unknown> = Promise.resolve()
  private mayBeMine = false
  private cancelRenewal: Cancel | undefined

  constructor(
    private readonly locks: Locks,
    private readonly link: Link,
    headId: string,
    private readonly leaseTime: number,
    private readonly subject: Subject,
  ) {
    this.key = link.context.names.lock(headId)
    this.owner = uniqueId(link.context.runtime)
  }

  /** A caller with no old value to stand in does not `respectCooling`. */
  acquire(respectCooling: boolean): Promise<'won' | 'held' | 'cooling'> {
    this.locks.open.add(this)
    return this.inTurn(async () => {
      const { seenHeld, context } = this.locks
      this.mayBeMine = true
      if (await this.write(undefined, 'held')) {
        return this.won(context.runtime.now() - (seenHeld.get(this.key) ?? -Infinity) < RELEASED_LIFE)
      }
      const [item] = await this.link.get([this.key])
      const state = stateIn(item)
      const busy = state === 'held' || (state === 'cooling' && respectCooling)
      if (!busy && (await this.write(item, 'held'))) return this.won(state === 'overdue')
      this.mayBeMine = false
      this.locks.open.delete(this)
      if (state === 'held') seenHeld.set(this.key, context.runtime.now())
      return busy ? state : 'held'
    })
  }

  /** Never fails: a lock that can't be released lapses. Once its head is `replaced`, it guards nothing. */
  release(as: Exclude<LockState, 'held'> | 'replaced'): Promise<void> {
    return this.inTurn(async () => {
      this.cancelRenewal?.()
      this.cancelRenewal = undefined
      if (!this.mayBeMine) return
      this.mayBeMine = as === 'cooling'
      if (as === 'replaced') return this.link.run((shard) => shard.delete(this.key))
      const [item] = await this.link.get([this.key])
      if (this.isMine(item)) await this.write(item, as)
    })
      .catch((error) => this.link.report(error, this.subject))
      .finally(() => this.locks.open.delete(this))
  }

  private won(isTakeover: boolean): 'won' {
    this.isTakeover = isTakeover
    this.renewLater()
    return 'won'
  }

  private renewLater(): void {
    this.cancelRenewal = this.locks.context.runtime.after(Math.max(this.leaseTime, 1000) / 3, () => {
      this.inTurn(async () => {
        if (!this.cancelRenewal) return
        try {
          const [item] = await this.link.get([this.key])
          // One that was evicted, or lapsed during a pause, is taken again unless someone else was first.
          if (!item || this.isMine(item)) await this.write(item, 'held')
        } finally {
          this.renewLater()
        }
      }).catch((error) => this.link.report(error, this.subject))
    })
  }

  private isMine(item: Item | undefined): boolean {
    return item?.value.toString('latin1', 0, 32).endsWith(` ${this.owner}`) ?? false
  }

  private write(over: Item | undefined, state: LockState): Promise<boolean> {
    const life = state === 'held' ? this.leaseTime : state === 'cooling' ? COOLING_LIFE : RELEASED_LIFE
    return this.link.writeOver(this.key, over, Buffer.from(`${state} ${this.owner}`), expiryFor(life))
  }

  private inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.steps.then(step)
    this.steps = result.catch(() => undefined)
    return result
  }
}
