import { BusyMap } from './busy-map'
import type { Turn } from './turn'

/** Lets callers share work that is under way, by key. */
export class SingleFlight<V> {
  private readonly running = new BusyMap<string, V>()
  private ofThisTurn: Map<string, V> | undefined

  constructor(private readonly turn: Turn) {}

  /** The work under `key`, or else what `start` returns, which is then shared until the promise from `until` settles. */
  share<Work extends V>(key: string, start: () => Work, until: (work: Work) => Promise<unknown>): Work {
    const running = this.running.get(key)
    if (running !== undefined) return running as Work
    const work = start()
    const end = (): void => this.running.delete(key)
    this.running.set(key, work)
    until(work).then(end, end)
    return work
  }

  /** As `share`, until the end of this event-loop turn, when the work's commands are sent. */
  shareThisTurn<Work extends V>(key: string, start: () => Work): Work {
    if (!this.ofThisTurn) {
      this.ofThisTurn = new Map()
      this.turn.atEnd(() => {
        this.ofThisTurn = undefined
      })
    }
    let work = this.ofThisTurn.get(key) as Work | undefined
    if (work === undefined) {
      work = start()
      this.ofThisTurn.set(key, work)
    }
    return work
  }
}
