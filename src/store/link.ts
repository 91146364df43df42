import { type Logger, RateLimitedLog } from '../base/logger'
import type { Cancel, Runtime } from '../base/runtime'
import { slices } from '../base/slices'
import { type Tick, tick } from '../base/tick'
import type { Turn } from '../base/turn'
import { failAll, Operation, Operations, type Read, type StoreError } from './operation'
import type { ServerTime, Shard } from './store'

/** Once so many operations are under way, others wait here, where no deadline runs. A long queue is no outage. */
const MAX_UNDER_WAY = 10_000
const PROBE_INTERVAL = 250
/** With the probe's own time, this stays within the 5 s in which sharing has to resume. */
const LONGEST_FIRST_PROBE = 3000
/** A server that goes down so soon after it came back is flapping. */
const FLAPPING_WITHIN = 5000
const MAX_FAILED_KEYS = 8

/** How an outage ends. */
interface Recovery {
  /** Resolves once the shard has answered, and has been sent the invalidations that it missed. */
  probe(): Promise<unknown>
  onBack(): void
}

/** The operations that go out together, as one round trip. */
interface Trip {
  readonly operations: Operation[]
  /** Those of `operations` that are sent even during an outage. */
  readonly forced: Operation[]
  /** So many at the front of both lists came through `ahead`. */
  aheadCount: number
  readonly sharedReads: Map<string, Read>
  readonly beforeSending: (() => void)[]
  readonly answered: Promise<void>
}

/**
 * This process's way to one shard: it batches operations, and is the shard's circuit breaker. All operations of an
 * event-loop turn go out together at its end, in the order given. While the shard is down, they fail then instead.
 */
export class Link extends Operations {
  readonly name: string
  /** The same operations, tried even during an outage. */
  readonly evenIfDown = new Operations((operation) => this.enqueue(operation).forced.push(operation))
  /** As `evenIfDown`, but ahead of all others in their trip. */
  readonly ahead = new Operations((operation) => {
    const trip = this.trip ?? this.openTrip()
    operation.goesWith(trip.answered)
    for (const list of [trip.operations, trip.forced]) list.splice(trip.aheadCount, 0, operation)
    trip.aheadCount++
  })
  private trip: Trip | undefined
  private underWay = 0
  /** Sends the trip that is waiting for `underWay` to fall. */
  private resume: (() => void) | undefined
  private largestItem: number
  private readonly limitedLog: RateLimitedLog
  private downWith: StoreError | undefined
  private changedStateAt: Tick = 0
  private suspendedAt: Tick = 0
  private cancelProbe: Cancel | undefined
  private isRetired = false
  /** The first keys to fail in this outage, and in earlier ones if the server is flapping. */
  private failedKeys: string[] = []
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
    this.limitedLog = new RateLimitedLog(tools.log, () => tools.runtime.now())
  }

  get isDown(): boolean {
    return this.downWith !== undefined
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

  /**
   * Await this before operations that must apply after `earlier`. A direct connection keeps their order, so all still
   * share a round trip. A proxy does not, so there it waits for the answers, and rejects if one is a failure.
   */
  barrier(earlier: readonly PromiseLike<unknown>[]): Promise<unknown> | undefined {
    return this.shard.isOrdered ? undefined : Promise.all(earlier)
  }

  /** Whether the server is known to have kept the order of operations, and not restarted, since it had this `bootId`. */
  isUnbrokenSince(bootId: number | undefined): boolean {
    return bootId !== undefined && bootId === this.shard.bootId
  }

  /** The server's item limit is learnt by halving what it refuses. */
  wasTooLarge(bytes: number): void {
    this.largestItem = Math.min(this.largestItem, bytes >> 1)
  }

  /** For a key that many want. It is read once for the whole trip, after all other operations. */
  getShared(key: string): Read {
    if (this.downWith) return this.get(key)
    const { sharedReads, answered } = this.trip ?? this.openTrip()
    let read = sharedReads.get(key)
    if (!read) {
      read = new Operation('get', key)
      read.goesWith(answered)
      sharedReads.set(key, read)
    }
    return read
  }

  /** Calls back at the last moment at which operations can join the next trip. */
  beforeSending(callback: () => void): void {
    const trip = this.trip ?? this.openTrip()
    trip.beforeSending.push(callback)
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
    const isFlapping = Math.abs(this.tools.runtime.now() - this.backAt) < FLAPPING_WITHIN
    this.firstProbeAfter = isFlapping ? Math.min(2 * this.firstProbeAfter, LONGEST_FIRST_PROBE) : PROBE_INTERVAL
    this.failedTrips = 0
    if (!isFlapping) this.failedKeys = []
    this.probeLater(this.firstProbeAfter)
  }

  /** Resolves once the operations that have yet to be sent are answered. */
  async flush(): Promise<void> {
    await this.trip?.answered
  }

  /** Stops probing, for good. */
  retire(): void {
    this.isRetired = true
    this.cancelProbe?.()
  }

  /** The failure waits for the end of the turn. Else a caller's loop would never yield, and no probe could run. */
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
      const depart = (): void => {
        if (this.underWay < MAX_UNDER_WAY) this.depart(trip, resolve)
        else this.resume = depart
      }
      // Wait one more turn while an answer is due. It will bring more operations, and a trip costs as much as dozens.
      turn.atEnd(() => (this.underWay > 0 ? turn.atEnd(depart) : depart()))
    })
    const trip: Trip = {
      operations: [],
      forced: [],
      aheadCount: 0,
      sharedReads: new Map(),
      beforeSending: [],
      answered,
    }
    this.trip = trip
    return trip
  }

  private depart({ operations, forced, sharedReads, beforeSending }: Trip, done: () => void): void {
    for (const callback of beforeSending) callback()
    for (const read of sharedReads.values()) operations.push(read)
    const sentAt = tick()
    const wasDownWith = this.downWith
    const toSend = wasDownWith ? forced : operations
    this.trip = undefined
    this.underWay += toSend.length
    void (toSend.length > MAX_UNDER_WAY ? this.sendInSlices(toSend) : this.shard.send(toSend)).then(() => {
      this.underWay -= toSend.length
      let failedKey: string | undefined
      for (const { error, key } of operations) {
        if (!error) continue
        this.noteFailure(error, sentAt)
        if (error.reason === 'down') failedKey ??= key
      }
      if (failedKey !== undefined && !wasDownWith && this.downWith) this.noteFailedKey(failedKey)
      // Discard answers that come during an outage. They may predate what a caller has since generated for itself.
      const outage = wasDownWith ?? this.downWith
      if (outage) failAllBut(forced, operations, outage)
      if (this.resume) this.tools.turn.atEnd(this.resume)
      this.resume = undefined
      done()
    })
  }

  /** Once a slice finds the server down, the rest fail at once, and don't each wait for a time-out. */
  private async sendInSlices(operations: readonly Operation[]): Promise<void> {
    let outage: StoreError | undefined
    for (const slice of slices(operations, MAX_UNDER_WAY)) {
      if (outage) failAll(slice, outage)
      else await this.shard.send(slice)
      outage = slice.find(({ error }) => error?.reason === 'down')?.error
    }
  }

  private noteFailure(error: StoreError, sentAt: Tick): void {
    // An operation from before the last change of state says nothing about the shard now.
    if (error.reason === 'down' && !this.downWith && sentAt > this.changedStateAt) this.suspend(error)
    if (error.reason !== 'refused') return
    this.limitedLog.warn({ err: error.cause, server: this.name }, 'dogpile: a server refuses commands')
  }

  /** Only the first failures count. Replies come in order, so later ones may merely have been stuck behind them. */
  private noteFailedKey(key: string): void {
    if (this.failedTrips++ >= MAX_FAILED_KEYS / 2 || this.failedKeys.includes(key)) return
    this.failedKeys = [key, ...this.failedKeys].slice(0, MAX_FAILED_KEYS)
  }

  /** The probe also reads the keys that failed. Behind a proxy its own key may be on a backend that never froze. */
  private probeLater(delay: number): void {
    this.cancelProbe = this.tools.runtime.after(delay, async () => {
      const beganAt = tick()
      const probing = this.recovery.probe()
      const reads = this.failedKeys.map((key) => this.evenIfDown.get(key))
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
