import { type Item, type Shard, StoreError } from '../store/store'
import type { Context, Tick } from './context'
import { Epoch } from './epoch'
import type { Subject } from './events'
import type { Cancel } from './runtime'

const PROBE_INTERVAL = 250
const REFUSAL_LOG_INTERVAL = 60_000

interface Batch {
  /** Each key's place in the reply. */
  readonly places: Map<string, number>
  readonly items: Promise<(Item | undefined)[]>
}

/** This process's connection with one shard. It gathers reads, and stops waiting for a shard that is down. */
export class Link {
  readonly epoch: Epoch
  /** Why the shard is taken to be down. */
  outage: StoreError | undefined
  /** Shrinks when the shard calls an item too large. */
  itemLimit: number
  /** When one of this process's invalidations last failed to reach the shard. */
  missedAt: Tick = 0
  private stateSince: Tick = 0
  private refusalLoggedAt = -Infinity
  private batch: Batch | undefined
  private cancelProbe: Cancel | undefined
  private retired = false

  constructor(
    readonly context: Context,
    readonly shard: Shard,
  ) {
    this.epoch = new Epoch(this)
    this.itemLimit = shard.itemLimit
  }

  /** Fails at once during an outage. */
  run<T>(command: (shard: Shard) => Promise<T>): Promise<T> {
    return this.outage ? Promise.reject(this.outage) : this.insist(command)
  }

  /** Tries even during an outage. */
  insist<T>(command: (shard: Shard) => Promise<T>): Promise<T> {
    const sentAt = this.context.tick()
    return command(this.shard).then(
      (result) => {
        if (this.outage && sentAt > this.stateSince) this.markUp()
        return result
      },
      (error: StoreError) => {
        // A command from before the last change of state says nothing about the shard now.
        if (error.reason === 'down' && !this.outage && sentAt > this.stateSince) this.markDown(error)
        if (error.reason === 'refused') this.logRefusal(error)
        throw error
      },
    )
  }

  /** Reads made in one run of microtasks go out together, each key once. */
  get(keys: readonly string[]): Promise<(Item | undefined)[]> {
    this.batch ??= this.openBatch()
    const { places, items } = this.batch
    const mine = keys.map((key) => places.get(key) ?? places.set(key, places.size).size - 1)
    return items.then((all) => mine.map((place) => all[place]))
  }

  /** Writes only if `key` is still as it was `seen`: missing, or that very item. */
  writeOver(key: string, seen: Item | undefined, value: Buffer, seconds: number): Promise<boolean> {
    return this.run((shard) => (seen ? shard.cas(key, value, seen.cas, seconds) : shard.add(key, value, seconds)))
  }

  /** Counts a failure of the store that the caller goes on without. Any other error is thrown on. */
  report(error: unknown, subject: Subject): void {
    if (!(error instanceof StoreError)) throw error
    this.context.events.storeError.emit({ ...subject, server: this.shard.name, error: error.cause })
  }

  retire(): void {
    this.retired = true
    this.cancelProbe?.()
  }

  private openBatch(): Batch {
    const places = new Map<string, number>()
    const items = Promise.resolve().then(() => {
      this.batch = undefined
      return this.run((shard) => shard.get([...places.keys()]))
    })
    return { places, items }
  }

  private markDown(error: StoreError): void {
    if (this.retired) return
    this.outage = error
    this.stateSince = this.context.tick()
    this.context.log.error(
      { err: error.cause, server: this.shard.name },
      'dogpile: a server is down; its keys are cached in this process alone until it returns',
    )
    this.probe()
  }

  private markUp(): void {
    this.outage = undefined
    this.stateSince = this.context.tick()
    this.cancelProbe?.()
    // What was generated meanwhile gives way to what the fleet shares.
    this.epoch.distrustAll()
    this.context.log.info({ server: this.shard.name }, 'dogpile: a server is back')
  }

  private probe(): void {
    const { runtime, names } = this.context
    const outage = this.outage
    this.cancelProbe = runtime.after(PROBE_INTERVAL, () => {
      this.insist((shard) => shard.get([names.epoch])).catch(() => {
        if (this.outage === outage && !this.retired) this.probe()
      })
    })
  }

  private logRefusal(error: StoreError): void {
    const now = this.context.runtime.now()
    if (Math.abs(now - this.refusalLoggedAt) < REFUSAL_LOG_INTERVAL) return
    this.refusalLoggedAt = now
    this.context.log.warn({ err: error.cause, server: this.shard.name }, 'dogpile: a server refuses commands')
  }
}
