import { BusyLists } from '../../base/busy-lists'
import type { Context } from '../context'
import type { Head } from '../entry/head'
import type { View } from '../entry/reader'
import type { Place } from '../servers'
import { Flight, type Outcome } from './flight'
import { recent } from './recent'

const WITHHELD_MEMORY = 5000

/** The flights of this process, by key. A key has several if it was invalidated while one was under way. */
export class Flights {
  private readonly byKey = new BusyLists<Flight>()
  /** Keys whose last result was withheld, and the store not told. Without this their callers would queue. */
  private readonly withheldAt = recent<number>(10_000)

  constructor(private readonly context: Context) {}

  /** Oldest first. */
  of({ key }: Place): readonly Flight[] {
    return this.byKey.of(key)
  }

  /** A flight that is not `joinable` is for its own caller alone. */
  open(view: View, headId: string | undefined, needsLock: boolean, joinable: boolean): Flight {
    const flight = new Flight(this.context, view, headId, needsLock, this.unlist)
    if (this.context.isClosed() || !joinable) flight.end()
    else this.byKey.add(view.place.key, flight)
    return flight
  }

  /** Whether the key's last result was for its own caller alone, so that each is to generate for itself. */
  isWithheld({ place, head }: View): boolean {
    if (head?.kind === 'withheld') return true
    if (head?.kind === 'stored' || this.withheldAt.size === 0) return false
    return this.context.runtime.now() - (this.withheldAt.get(place.name) ?? -Infinity) < WITHHELD_MEMORY
  }

  noteResult({ name }: Place, kind: Head['kind'], isShared: boolean): void {
    if (kind === 'withheld' && !isShared) this.withheldAt.set(name, this.context.runtime.now())
    else if (kind !== 'vacant') this.withheldAt.delete(name)
  }

  /** Hands a result to the flight's waiters. Whoever took over from its generation has waiters too. */
  endWithResult(flight: Flight, result: Outcome, hasReplacedHead: boolean): void {
    for (const other of this.of(flight.place)) {
      if (other.state === 'lingering' || (hasReplacedHead && other.headId === flight.headId)) other.end(result)
    }
    flight.end(result)
  }

  close(): void {
    for (const flight of this.byKey.all()) flight.end()
  }

  private readonly unlist = (ended: Flight): void => this.byKey.remove(ended.place.key, ended)
}
