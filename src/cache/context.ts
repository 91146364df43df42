import type { Events, Logger } from './events'
import type { Names } from './names'
import type { Runtime } from './runtime'

/** Orders what happens in this process without trusting a clock: a later tick is larger. */
export type Tick = number

/** What every part of one cache shares. */
export class Context {
  closed = false
  /** Callers who are waiting for another caller's generation. */
  waiters = 0
  private ticks = 0
  private turn: Promise<void> | undefined

  constructor(
    readonly runtime: Runtime,
    readonly names: Names,
    readonly events: Events,
    readonly log: Logger,
  ) {}

  tick(): Tick {
    return ++this.ticks
  }

  /** Resolves at the end of this event-loop turn, for all at once, so that their reads go out in one write. */
  turnEnd(): Promise<void> {
    this.turn ??= new Promise((resolve) => {
      this.runtime.atTurnEnd(() => {
        this.turn = undefined
        resolve()
      })
    })
    return this.turn
  }
}
