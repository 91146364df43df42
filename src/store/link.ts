import type { Logger } from '../base/logger'
import type { Cancel, Runtime } from '../base/runtime'
import { type Tick, tick } from '../base/tick'
import type { Turn } from '../base/turn'
import { Operation, Operations, type Read, type StoreError } from './operation'
import type { ServerTime, Shard } from './store'

const PROBE_INTERVAL = 250
/** With the probe's own time, this stays within the 5 s in which sharing has to resume. */
const LONGEST_FIRST_PROBE = 3000
/** An outage that begins so soon after the last one ended is a relapse. */
const RELAPSE_WITHIN = 5000
const MOST_SUSPECTS = 8
const REFUSAL_LOG_INTERVAL = 60_000

/** How an outage ends. */
interface Recovery {
  /** Resolves once the shard has answered, and has been told what it missed. */
  probe(): Promise<unknown>
  onBack(): void
}

/** The operations that go out together. */
interface Trip {
  readonly operations: Operation[]
  readonly shared: Map<string, Read>
  /** Those that are sent even during an outage. */
  readonly insisted: Operation[]
  readonly answered: Promise<void>
}

/**
 * This process's way to one shard. All operations of a turn go out together at its end, in the order given, or with
 * those of the next if an answer is still to come. While the shard is down, they fail at the end of their turn.
 */
export class Link extends Operations {
  readonly name: string
  /** The same operations, tried even during an outage. */
  readonly insist = new Operations((operation) => this.enqueue(operation).insisted.push(operation))
  private downWith: StoreError | undefined
  private changedStateAt: Tick = 0
  private suspendedAt: Tick = 0
  private largestItem: number
  private refusalLoggedAt = -Infinity
  private trip: Trip | undefined
  private tripsUnderWay = 0
  private cancelProbe: Cancel | undefined
  private isRetired = false
  /** The first keys to fail in this outage, and in those of which it is a relapse. */
  private suspects: string[] = []
  private failedTrips = 0
  private firstProbeAfter = PROBE_INTERVAL
  private backAt = -Infinity

  constructor(
    private readonly shard: Shard,
    private readonly tools: { readonly runtime: Runtime; readonly turn: Turn; readonly log: Logger },
    private readonly recovery: Recovery,
  ) {
    super((operation) => (this.downWith ? this.refuse(operation, this.downWith) : this.enqueue(operation)))
    this.name = shard.name
    this.largestItem = shard.itemLimit
  }

  get isDown(): boolean {
    return this.downWith !== undefined
  }

  /** If not, an operation that has to follow another must await it. */
  get isOrdered(): boolean {
    return this.shard.isOrdered
  }

  /** Whether a write's `item` is known from its answer. */
  get tellsCas(): boolean {
    return this.shard.tellsCas
  }

  get bootId(): number | undefined {
    return this.shard.bootId
  }

  get itemLimit(): number {
    return this.largestItem
  }

  time(): ServerTime | undefined {
    return this.shard.time()
  }

  /** The server's item limit is learnt by halving what it refuses. */
  wasTooLarge(bytes: number): void {
    this.largestItem = Math.min(this.largestItem, bytes >> 1)
  }

  /** For a key that many want. It is read once for the whole trip, behind all other operations. */
  getShared(key: string): Read {
    if (this.downWith) return this.get(key)
    const { shared, answered } = this.trip ?? this.openTrip()
    let read = shared.get(key)
    if (!read) {
      read = new Operation('get', key)
      read.goesWith(answered)
      shared.set(key, read)
    }
    return read
  }

  /** Takes the shard for down, until a probe that begins after this has passed. */
  suspend(error: StoreError): void {
    this.suspendedAt = tick()
    if (this.isRetired || this.downWith) return
    this.downWith = error
    this.changedStateAt = this.suspendedAt
    this.tools.log.error(
      { err: error.cause, server: this.name },
      'dogpile: a server is down; its keys are cached in this process alone until it returns',
    )
    // Each return drops what was generated meanwhile, so a server that keeps failing is left alone for longer.
    const isRelapse = Math.abs(this.tools.runtime.now() - this.backAt) < RELAPSE_WITHIN
    this.firstProbeAfter = isRelapse ? Math.min(2 * this.firstProbeAfter, LONGEST_FIRST_PROBE) : PROBE_INTERVAL
    this.failedTrips = 0
    if (!isRelapse) this.suspects = []
    this.probeLater(this.firstProbeAfter)
  }

  /** Resolves once the operations that have yet to leave are answered. */
  async flush(): Promise<void> {
    await this.trip?.answered
  }

  retire(): void {
    this.isRetired = true
    this.cancelProbe?.()
  }

  /** Were it answered within the turn, a caller's loop would never yield, and so never let the probe end the outage. */
  private refuse(operation: Operation, error: StoreError): void {
    operation.fail(error)
    operation.goesWith(this.tools.turn.end())
  }

  private enqueue(operation: Operation): Trip {
    const trip = this.trip ?? this.openTrip()
    operation.goesWith(trip.answered)
    trip.operations.push(operation)
    return trip
  }

  private openTrip(): Trip {
    const { turn } = this.tools
    const answered = new Promise<void>((resolve) => {
      const depart = (): void => this.depart(trip, resolve)
      // An answer that is about to be read brings more operations, and a trip costs as much as dozens of those.
      turn.atEnd(() => (this.tripsUnderWay > 0 ? turn.atEnd(depart) : depart()))
    })
    const trip: Trip = { operations: [], shared: new Map(), insisted: [], answered }
    this.trip = trip
    return trip
  }

  private depart({ operations, shared, insisted }: Trip, done: () => void): void {
    const sentAt = tick()
    const wasDownWith = this.downWith
    this.trip = undefined
    this.tripsUnderWay++
    for (const read of shared.values()) operations.push(read)
    void this.shard.send(wasDownWith ? insisted : operations).then(() => {
      this.tripsUnderWay--
      let suspect: string | undefined
      for (const { error, key } of operations) {
        if (!error) continue
        this.noteFailure(error, sentAt)
        if (error.reason === 'down') suspect ??= key
      }
      if (suspect !== undefined && !wasDownWith && this.downWith) this.noteSuspect(suspect)
      // An outage begins, and a caller generates for itself. An older reply then brings news that seems to void that.
      const outage = wasDownWith ?? this.downWith
      if (outage) failAllBut(insisted, operations, outage)
      done()
    })
  }

  private noteFailure(error: StoreError, sentAt: Tick): void {
    // An operation from before the last change of state says nothing about the shard now.
    if (error.reason === 'down' && !this.downWith && sentAt > this.changedStateAt) this.suspend(error)
    if (error.reason !== 'refused') return
    const now = this.tools.runtime.now()
    if (Math.abs(now - this.refusalLoggedAt) < REFUSAL_LOG_INTERVAL) return
    this.refusalLoggedAt = now
    this.tools.log.warn({ err: error.cause, server: this.name }, 'dogpile: a server refuses commands')
  }

  /** Replies come in order, so the earliest failures are the cause, and later ones may only have been stuck behind. */
  private noteSuspect(key: string): void {
    if (this.failedTrips++ >= MOST_SUSPECTS / 2 || this.suspects.includes(key)) return
    this.suspects = [key, ...this.suspects].slice(0, MOST_SUSPECTS)
  }

  /**
   * A proxy's backend freezes; the probe's key is on another; the shard seems back, until the next call stalls. So the
   * keys that failed have to be answered as well.
   */
  private probeLater(delay: number): void {
    this.cancelProbe = this.tools.runtime.after(delay, async () => {
      const beganAt = tick()
      const probing = this.recovery.probe()
      const reads = this.suspects.map((key) => this.insist.get(key))
      const [probe] = await Promise.allSettled([probing, ...reads])
      if (this.isRetired) return
      const hasPassed = probe.status === 'fulfilled' && reads.every(({ error }) => error?.reason !== 'down')
      if (!hasPassed || this.suspendedAt > beganAt) return this.probeLater(PROBE_INTERVAL)
      this.downWith = undefined
      this.backAt = this.tools.runtime.now()
      this.changedStateAt = tick()
      this.recovery.onBack()
      this.tools.log.info({ server: this.name }, 'dogpile: a server is back')
    })
  }
}

function failAllBut(spared: readonly Operation[], operations: readonly Operation[], error: StoreError): void {
  const isSpared = new Set(spared)
  for (const operation of operations) if (!isSpared.has(operation) && !operation.error) operation.fail(error)
}
