import type { LRUCache } from 'lru-cache'
import type { Cancel, Runtime } from '../../base/runtime'
import type { Link } from '../../store/link'
import type { Item, Operation } from '../../store/operation'
import { expiryFor } from '../../store/store'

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
function stateIn(item: Item | undefined): LockState {
  const state = item && /^(held|cooling|overdue) [\w-]{16}$/.exec(item.value.toString('latin1', 0, 32))?.[1]
  return (state as LockState | undefined) ?? 'free'
}

export function isHeld(item: Item | undefined): boolean {
  return stateIn(item) === 'held'
}

/** Of a lock that was let go as `overdue`, and may have expired since. */
export function isNotTakenOver(item: Item | undefined): boolean {
  return item === undefined || stateIn(item) === 'overdue'
}

interface LockTerms {
  readonly link: Link
  readonly key: string
  readonly leaseTime: number
  /** When this process last saw each lock held. If one is gone so soon that its release would still show, it lapsed. */
  readonly seenHeld: LRUCache<string, number>
  /** Told of failures that no step waits for. */
  onError(error: unknown): void
}

/** The right to replace one head. A generates; the key is deleted; B writes a head with a new id, and need not wait for A. */
export class Lock {
  private readonly owner: string
  /** Once a write has been sent, even one that failed. */
  private mayBeMine = false
  private wasOverdue = false
  private wasThere = false
  /** A renewal reads the lock; it is released; the renewal writes it back. So each waits for the one before. */
  private lastStep: Promise<void> | undefined
  private cancelRenewal: Cancel | undefined

  constructor(
    private readonly runtime: Runtime,
    private readonly terms: LockTerms,
  ) {
    this.owner = runtime.uniqueId()
  }

  /** It was won from a holder who died or ran out of time. */
  get isTakeover(): boolean {
    const { seenHeld, key } = this.terms
    const heldAt = this.wasThere || seenHeld.size === 0 ? undefined : seenHeld.get(key)
    return this.wasOverdue || (heldAt !== undefined && this.runtime.now() - heldAt < RELEASED_LIFE)
  }

  get mayBeHeld(): boolean {
    return this.mayBeMine
  }

  /** Wins the lock if there is none. */
  add(): Operation<boolean> {
    return this.take(undefined)
  }

  /** Wins a lock that is there, if it has been let go. A caller with no old value does not `respectCooling`. */
  async takeOver(respectCooling: boolean): Promise<'won' | 'held' | 'cooling'> {
    const { link, key, seenHeld } = this.terms
    const item = await link.get(key)
    const state = stateIn(item)
    if (state === 'held') seenHeld.set(key, this.runtime.now())
    if (state === 'held' || (state === 'cooling' && respectCooling)) return state
    this.wasThere = item !== undefined
    this.wasOverdue = state === 'overdue'
    return (await this.take(item)) ? 'won' : 'held'
  }

  /** Never fails: a lock that can't be released lapses. */
  release(as: Exclude<LockState, 'held'>): Promise<void> {
    return this.afterLastStep(async () => {
      this.stopRenewing()
      if (!this.mayBeMine) return
      try {
        const item = await this.terms.link.get(this.terms.key)
        if (this.isMine(item)) await this.write(item, as)
      } finally {
        this.mayBeMine &&= as === 'cooling'
      }
    })
  }

  /** For a lock whose head is gone. It guards nothing, so nobody has to wait for this. */
  discard(): void {
    const { link, key } = this.terms
    this.stopRenewing()
    if (this.mayBeMine) link.delete(key)
    this.mayBeMine = false
  }

  private take(over: Item | undefined): Operation<boolean> {
    this.mayBeMine = true
    const taking = this.write(over, 'held')
    this.lastStep = taking.answered.then(() => {
      if (taking.error) return
      this.mayBeMine = taking.result
      if (taking.result) this.renewLater()
    })
    return taking
  }

  private renewLater(): void {
    this.cancelRenewal = this.runtime.after(Math.max(this.terms.leaseTime, 1000) / 3, async () => {
      await this.afterLastStep(async () => {
        const item = await this.terms.link.get(this.terms.key)
        // One that was evicted, or lapsed during a pause, is taken again unless someone else was first.
        if (this.cancelRenewal && (!item || this.isMine(item))) await this.write(item, 'held')
      })
      if (this.cancelRenewal) this.renewLater()
    })
  }

  private stopRenewing(): void {
    this.cancelRenewal?.()
    this.cancelRenewal = undefined
  }

  private isMine(item: Item | undefined): boolean {
    return item?.value.toString('latin1', 0, 32).endsWith(` ${this.owner}`) ?? false
  }

  private write(over: Item | undefined, state: LockState): Operation<boolean> {
    const { link, key, leaseTime } = this.terms
    const life = state === 'held' ? leaseTime : state === 'cooling' ? COOLING_LIFE : RELEASED_LIFE
    return link.writeOver(key, over, Buffer.from(`${state} ${this.owner}`, 'latin1'), expiryFor(life))
  }

  private afterLastStep(step: () => Promise<void>): Promise<void> {
    this.lastStep = (this.lastStep?.then(step) ?? step()).catch(this.terms.onError)
    return this.lastStep
  }
}
