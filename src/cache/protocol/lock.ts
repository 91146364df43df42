import type { Cancel } from '../../base/runtime'
import type { Item, Operation } from '../../store/operation'
import { expiryFor } from '../../store/store'
import { decodeLock, encodeLock, type LockState } from '../format/items'
import type { Server } from './servers'

export const COOLING_TIME = 1000
/** The holder ends the cooling. The expiry is for one who died, and must not come first if memcached skips a tick. */
const COOLING_LIFE = 2 * COOLING_TIME
const RELEASED_LIFE = 10_000

/** Another caller has the lock. Its `owner` is not known if it has only just won. */
export interface Busy {
  readonly state: 'held' | 'cooling'
  readonly owner: string | undefined
}

/**
 * The right to replace one head. It lasts `leaseTime`, and is renewed until it is released. It is named after the head's id, so after an
 * invalidation nobody waits for a generation that can no longer be stored.
 */
export class Lock {
  private readonly key: string
  /** True once a write has been sent, even one that failed. */
  private mayBeMine = false
  /** What the lock was when this caller took it. Undefined if there was none. */
  private takenFrom: LockState | undefined
  /** Steps take turns. Else a renewal could write back a lock that was released after it read it. */
  private lastStep: Promise<void> | undefined
  private cancelRenewal: Cancel | undefined

  constructor(
    private readonly server: Server,
    headId: string,
    private readonly owner: string,
    private readonly leaseTime: number,
    /** Told of failures that no caller waits for. */
    private readonly onError: (error: unknown) => void,
  ) {
    this.key = server.context.names.lock(headId)
  }

  /** It was won from a holder who ran out of time or died. One that vanished without a release belonged to the latter. */
  get isTakeover(): boolean {
    const { seenHeld, context } = this.server
    if (this.takenFrom || seenHeld.size === 0) return this.takenFrom === 'overdue'
    return context.runtime.now() - (seenHeld.get(this.key) ?? -Infinity) < RELEASED_LIFE
  }

  /** Wins the lock if there is none. */
  add(): Operation<boolean> {
    return this.take(undefined)
  }

  /** For a caller whose `add` found a lock. A caller with no old value does not `respectCooling`. */
  async takeIfReleased(respectCooling: boolean): Promise<Busy | 'won'> {
    const { link, seenHeld, context } = this.server
    const item = await link.get(this.key)
    const { state, owner } = item ? decodeLock(item.value) : { state: undefined, owner: undefined }
    if (state === 'held') seenHeld.set(this.key, context.runtime.now())
    if (state === 'held' || (state === 'cooling' && respectCooling)) return { state, owner }
    this.takenFrom = state
    return (await this.take(item)) ? 'won' : { state: 'held', owner: undefined }
  }

  /** Never rejects: a lock that can't be released lapses. Undefined if there is nothing to release. */
  release(as: Exclude<LockState, 'held'>): Promise<void> | undefined {
    if (!this.mayBeMine) return undefined
    return this.afterLastStep(async () => {
      this.stopRenewing()
      if (!this.mayBeMine) return
      try {
        const item = await this.server.link.get(this.key)
        if (this.isMine(item)) await this.write(item, as)
      } finally {
        this.mayBeMine &&= as === 'cooling'
      }
    })
  }

  /** For a lock whose head is gone. It guards nothing, so nobody has to wait for its deletion. */
  discard(): void {
    this.stopRenewing()
    if (this.mayBeMine) this.server.link.delete(this.key)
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
    this.cancelRenewal = this.server.context.runtime.after(Math.max(this.leaseTime, 1000) / 3, async () => {
      await this.afterLastStep(async () => {
        const item = await this.server.link.get(this.key)
        // A lock that was evicted, or lapsed during a pause, is taken again unless someone else was first.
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
    return item !== undefined && decodeLock(item.value).owner === this.owner
  }

  private write(over: Item | undefined, state: LockState): Operation<boolean> {
    const life = state === 'held' ? this.leaseTime : state === 'cooling' ? COOLING_LIFE : RELEASED_LIFE
    return this.server.link.writeOver(this.key, over, encodeLock(state, this.owner), expiryFor(life))
  }

  private afterLastStep(step: () => Promise<void>): Promise<void> {
    this.lastStep = (this.lastStep?.then(step) ?? step()).catch(this.onError)
    return this.lastStep
  }
}
