import { real } from './runtime'

/** Fails whatever is overdue at `now`, and tells whether anything is still waiting. */
type Watcher = (now: number) => boolean

/**
 * The time that deadlines are set in. It all but stands still while the event loop is blocked, since no reply can be
 * read then, and a busy process must not take itself for a dead server. One timer serves all commands, while there are any.
 */
export class DeadlineClock {
  readonly #tick: number
  readonly #watchers = new Set<Watcher>()
  #timer: NodeJS.Timeout | undefined
  #time = 0
  #advancedAt = real.uptime()

  /** `shortest` is the shortest wait that will be asked for, in milliseconds. */
  constructor(shortest: number) {
    this.#tick = Math.min(Math.max(shortest / 10, 1), 25)
  }

  /** Calls `watcher` on every tick until it has nothing left waiting. Returns the time. */
  watch(watcher: Watcher): number {
    this.#watchers.add(watcher)
    if (!this.#timer) {
      this.#advance()
      // Timers fire before sockets are read, and immediates after: a reply that has arrived is in time.
      this.#timer = real.setInterval(() => real.setImmediate(this.#check, this.#advance()), this.#tick)
    }
    return this.#now()
  }

  forget(watcher: Watcher): void {
    this.#watchers.delete(watcher)
    if (this.#watchers.size > 0) return
    real.clearInterval(this.#timer)
    this.#timer = undefined
  }

  #now(): number {
    return this.#time + Math.min(real.uptime() - this.#advancedAt, 2 * this.#tick)
  }

  #advance(): number {
    this.#time = this.#now()
    this.#advancedAt = real.uptime()
    return this.#time
  }

  readonly #check = (now: number): void => {
    for (const watcher of this.#watchers) if (!watcher(now)) this.forget(watcher)
  }
}
