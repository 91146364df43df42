import type { Context, Tick } from './context'
import type { Copy } from './copy'
import { decodeHead } from './head'
import { stateIn } from './lock'
import type { View } from './reader'
import type { Cancel } from './runtime'

/** How a flight ended. Waiters for whom it holds nothing read the key again. */
export interface Outcome {
  readonly copy?: Copy | undefined
  /** False for a waiter who may have arrived after an invalidation. */
  readonly isGoodFor?: ((arrival: Tick) => boolean) | undefined
  readonly failure?: { readonly error: unknown }
}

const POLL_INTERVAL = 25

/** One process's attempt to replace one head, which all its callers share. */
export class Flight {
  /** This process generates, or is about to. Otherwise it is trying for the lock, or watching its holder. */
  isOurs = false
  /** A generation has just failed. Callers with an old value use that, and start no other. */
  isCooling = false
  private isOver = false
  private isWatching = false
  private readonly waiters = new Set<(outcome: Outcome) => void>()
  private cancelTimer: Cancel | undefined
  private cancelLookout: Cancel | undefined

  constructor(
    readonly view: View,
    private readonly unlist: (flight: Flight) => void,
  ) {}

  join(wake: (outcome: Outcome) => void): Cancel {
    if (this.isOver || this.isCooling) wake({})
    else this.waiters.add(wake)
    this.lookOut()
    return () => this.waiters.delete(wake)
  }

  end(outcome: Outcome = {}): void {
    if (this.isOver) return
    this.isOver = true
    this.cancelTimer?.()
    this.unlist(this)
    this.wake(outcome)
  }

  /** Wakes the waiters, but stays listed for a while. */
  cool(milliseconds: number, outcome: Outcome = {}, then?: () => Promise<void> | undefined): void {
    if (this.isOver) return
    this.isCooling = true
    this.wake(outcome)
    this.cancelTimer = this.view.link.context.runtime.after(milliseconds, async () => {
      await then?.()
      this.end()
    })
  }

  /** Polls once for all waiters, until the head is replaced, the lock is no longer held, or nobody waits. */
  watch(): void {
    const { name, link, head: watched } = this.view
    if (this.isOver || !watched) return
    this.isWatching = true
    this.cancelTimer = link.context.runtime.after(POLL_INTERVAL, async () => {
      if (this.waiters.size === 0) return this.end()
      // The waiters' own reads will meet the failure again, and report it.
      const [head, lock] = await link.get([name, link.context.names.lock(watched.id)]).catch(() => [])
      if (stateIn(lock) === 'held' && decodeHead(name, head?.value)?.id === watched.id) this.watch()
      else this.end()
    })
  }

  /** While this process generates, a holder who lost the lock may store a value first. Waiters are to have that one. */
  private lookOut(): void {
    const { name, link, head: watched } = this.view
    if (this.cancelLookout || this.waiters.size === 0 || this.isWatching || !watched) return
    this.cancelLookout = link.context.runtime.after(POLL_INTERVAL, async () => {
      const [item] = await link.get([name]).catch(() => [])
      const head = decodeHead(name, item?.value)
      this.cancelLookout = undefined
      if (head?.kind === 'stored' && head.id !== watched.id) this.wake({})
      else this.lookOut()
    })
  }

  private wake(outcome: Outcome): void {
    this.cancelLookout?.()
    this.cancelLookout = undefined
    for (const wake of this.waiters) wake(outcome)
    this.waiters.clear()
  }
}

/** The flights of this process, by key. A key has several if it was invalidated while one was under way. */
export class Flights {
  private readonly byKey = new Map<string, Flight[]>()

  constructor(private readonly context: Context) {}

  /** Without the store there is no telling heads apart, so any flight for the key will do. */
  matching({ key, head }: View): Flight[] {
    return this.byKey.get(key)?.filter((flight) => !head || flight.view.head?.id === head.id) ?? []
  }

  /** A flight that is not `joinable` is for its own caller alone. */
  open(view: View, joinable: boolean): Flight {
    const flight = new Flight(view, (ended) => this.unlist(ended))
    if (this.context.closed || !joinable) flight.end()
    else this.byKey.set(view.key, [...(this.byKey.get(view.key) ?? []), flight])
    return flight
  }

  close(): void {
    for (const flight of [...this.byKey.values()].flat()) flight.end()
  }

  private unlist(ended: Flight): void {
    const others = this.byKey.get(ended.view.key)?.filter((flight) => flight !== ended)
    if (others?.length) this.byKey.set(ended.view.key, others)
    else this.byKey.delete(ended.view.key)
  }
}
