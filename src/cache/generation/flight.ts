import type { Cancel } from '../../base/runtime'
import type { Tick } from '../../base/tick'
import type { Item } from '../../store/operation'
import type { Context } from '../context'
import { decodeHead } from '../entry/head'
import type { View } from '../entry/reader'
import type { Copy } from '../local/copy'
import type { Place } from '../servers'
import type { Dependencies } from './inputs'
import { isHeld, isNotTakenOver } from './lock'

export interface Failure {
  readonly error: unknown
  /** The generating caller has gone, which says nothing about the source. */
  readonly isAbort?: boolean
  /** What the generation that failed depended on. */
  readonly madeFrom?: Dependencies
}

/** How a flight ended. Waiters for whom it holds nothing read the key again. */
export interface Outcome {
  readonly copy?: Copy | undefined
  /** False for a waiter who may have arrived after an invalidation. */
  readonly isGoodFor?: ((arrival: Tick) => boolean) | undefined
  readonly failure?: Failure
  /** When the generation began. */
  readonly began?: Tick
  /** It ran out of time, as the last of so many in a row. */
  readonly timeouts?: number
  /** When it ran out of time, if the flight lingers. */
  readonly overdueAt?: Tick
}

/** What a flight has to know of the generation that this process runs for it. */
export interface OwnGeneration {
  /** False if the store could not be used: the result will be for this process alone. */
  readonly isFenced: boolean
  /** As far as this process has heard. */
  isInvalidated(): boolean
}

/**
 * - `queued`: its first caller waits for a slot.
 * - `locking`: its first caller is trying for the lock.
 * - `generating`: this process generates.
 * - `watching`: another process has the lock.
 * - `lingering`: its generation is overdue. Those who were waiting leave it to a later caller to take over.
 * - `cooling`: a generation has just failed. Callers with an old value use that, and start no other.
 */
type State = 'queued' | 'locking' | 'generating' | 'watching' | 'lingering' | 'cooling' | 'over'

const POLL_INTERVAL = 25

/** One process's work to replace one head, which all its callers share. */
export class Flight {
  readonly place: Place
  private current: State = 'locking'
  private generation: OwnGeneration | undefined
  /** The key had no head, so the flight brings a placeholder. */
  private readonly isCold: boolean
  /** A full server refuses the placeholder and keeps this head, which must not be taken for another process's new value. */
  private readonly voidHeadId: string | undefined
  private waiters: Set<(outcome: Outcome) => void> | undefined
  private cancelPoll: Cancel | undefined
  private cancelCooling: Cancel | undefined

  constructor(
    private readonly context: Context,
    view: View,
    /** Undefined if the store could not be read. */
    readonly headId: string | undefined,
    private readonly needsLock: boolean,
    private readonly unlist: (flight: Flight) => void,
  ) {
    this.place = view.place
    this.isCold = view.head === undefined
    this.voidHeadId = view.voidHeadId
  }

  get state(): State {
    return this.current
  }

  /** This process generates, or is about to without asking anyone. */
  get isOurs(): boolean {
    return this.current === 'generating' || (this.current === 'locking' && !this.needsLock)
  }

  /**
   * Whether it is about what a caller has just read. A generates; the key is deleted; B finds no head. B must not wait
   * for A, whose result can't be stored. But if B finds none because A's placeholder is on its way, or was refused, it should.
   */
  concerns({ place, snapshot, head }: View): boolean {
    const { generation } = this
    if (place.server !== this.place.server || this.current === 'lingering') return false
    if (head) return head.id === this.headId
    if (!generation) return !snapshot || (this.isCold && (this.current === 'locking' || this.current === 'queued'))
    return (!snapshot || !generation.isFenced) && !generation.isInvalidated()
  }

  join(wake: (outcome: Outcome) => void): Cancel {
    if (this.current === 'over' || this.current === 'cooling') wake({})
    else {
      this.waiters ??= new Set()
      this.waiters.add(wake)
      this.pollLater()
    }
    return () => this.waiters?.delete(wake)
  }

  queues(isQueued: boolean): void {
    if (this.current !== 'over') this.current = isQueued ? 'queued' : 'locking'
  }

  generates(generation: OwnGeneration): void {
    this.generation = generation
    if (this.current === 'locking') this.current = 'generating'
    if (this.waiters?.size) this.pollLater()
  }

  /** Another process holds the lock. The flight ends when that changes, or when nobody waits. */
  watch(): void {
    if (this.current === 'over') return
    this.current = 'watching'
    this.pollLater()
  }

  /** Wakes the waiters, who may join again. It ends with a result, when another takes over, or when nobody waits. */
  linger(outcome: Outcome): void {
    if (this.current === 'over') return
    this.current = 'lingering'
    this.wake(outcome)
    this.pollLater()
  }

  /** Wakes the waiters, but stays listed for a while. */
  cool(milliseconds: number, outcome: Outcome = {}, then?: () => Promise<void> | undefined): void {
    if (this.current === 'over') return
    this.current = 'cooling'
    this.wake(outcome)
    this.cancelCooling = this.context.runtime.after(milliseconds, async () => {
      await then?.()
      this.end()
    })
  }

  end(outcome: Outcome = {}): void {
    if (this.current === 'over') return
    this.current = 'over'
    this.cancelCooling?.()
    this.unlist(this)
    this.wake(outcome)
  }

  /** No generation of its own can be counted on to end it. */
  private get endsByPolling(): boolean {
    return this.current === 'watching' || this.current === 'lingering'
  }

  /** What has to stay true of the lock, for a flight that ends when the lock or the head moves on. */
  private get lastsWhile(): ((lock: Item | undefined) => boolean) | undefined {
    if (this.current === 'watching') return isHeld
    return this.current === 'lingering' && this.generation?.isFenced ? isNotTakenOver : undefined
  }

  /** One poll serves all waiters. None is made before the claim is answered. */
  private pollLater(): void {
    const { headId } = this
    if (this.cancelPoll || this.current === 'queued' || this.current === 'locking') return
    if (headId === undefined && !this.endsByPolling) return
    this.cancelPoll = this.context.runtime.after(POLL_INTERVAL, async () => {
      if (!this.waiters?.size) {
        if (this.endsByPolling) this.end()
      } else if (headId !== undefined) await this.poll(headId)
      this.cancelPoll = undefined
      if (this.endsByPolling || this.waiters?.size) this.pollLater()
    })
  }

  private async poll(headId: string): Promise<void> {
    const { name, server } = this.place
    const { lastsWhile } = this
    const read = server.link.get(name)
    const locking = lastsWhile && server.link.get(this.context.names.lock(headId))
    await read.answered
    // The waiters' own reads will meet a failure again, and report it.
    const head = read.error ? undefined : decodeHead(name, read.result?.value)
    const lock = locking?.error ? undefined : locking?.result
    if (lastsWhile && !(lastsWhile(lock) && head?.id === headId)) this.end()
    // A pauses, and we take its lock over. A wakes and stores its value first. Our waiters are to have that one now.
    else if (head?.kind === 'stored' && head.id !== headId && head.id !== this.voidHeadId) this.wake({})
  }

  private wake(outcome: Outcome): void {
    const { waiters } = this
    this.waiters = undefined
    this.cancelPoll?.()
    this.cancelPoll = undefined
    for (const wake of waiters ?? []) wake(outcome)
  }
}
