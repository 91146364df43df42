import type { Item } from '../store/store'
import type { Tick } from './context'
import { counterIn, ensureCounter, randomStart } from './counters'
import type { Link } from './link'

/**
 * How long a reading is vouched for at most. The marker that bounds freshness by the server's clock lasts up to 2 s
 * past `ttl`, and nothing may be fresh 3 s past it.
 */
const ROUND = 900
const MAX_RECORDS = 10_000

/**
 * Every invalidation ends by raising a counter on the shard. While that stands still, whatever was read from the shard
 * is still valid: one small read vouches for every local copy, however many tags it has.
 */
export class Epoch {
  /** When this process last learnt that something may have been invalidated. */
  changedAt: Tick = 0
  /** When it last learnt so without reading the counter, which `local.ttl` may put off. */
  distrustedAt: Tick = 0
  /** Tag versions and markers read in this round. */
  readonly records = new Map<string, string>()
  private roundStart: Tick = 0
  private roundStartTime = -Infinity
  private seen: string | undefined
  private due: Promise<boolean> | undefined

  constructor(private readonly link: Link) {}

  /** Take this before a read, to ask later whether that read is vouched for. */
  stamp(): Tick {
    this.endOldRound(this.link.context.runtime.now())
    return this.link.context.tick()
  }

  /** Whether a `check` could vouch for a read. */
  mayVouchFor(stamp: Tick, now: number): boolean {
    this.endOldRound(now)
    return this.vouchesFor(stamp)
  }

  /** Whether a read has held, as of the last `check`. */
  vouchesFor(stamp: Tick): boolean {
    return stamp > this.roundStart
  }

  /** Reads the counter, once for all callers of this turn. False if that failed. */
  check(): Promise<boolean> {
    const { context } = this.link
    this.due ??= context.turnEnd().then(() => {
      // Whoever comes after the read is sent may come after an invalidation that it misses.
      this.due = undefined
      return this.link.get([context.names.epoch]).then(
        ([item]) => this.observe(counterIn(item)),
        () => false,
      )
    })
    return this.due
  }

  /** Takes note of the counter as it was read along with other keys, and starts it if it is missing. */
  accept(item: Item | undefined): Promise<unknown> | undefined {
    if (this.observe(counterIn(item))) return undefined
    // A full server may have no room for it, and still serve what it holds.
    return ensureCounter(this.link, this.link.context.names.epoch, item).then(
      (counter) => this.observe(counter),
      () => undefined,
    )
  }

  remember(stamp: Tick, key: string, record: string): void {
    if (stamp > this.roundStart && this.records.size < MAX_RECORDS) this.records.set(key, record)
  }

  async raise(): Promise<void> {
    const { names, runtime } = this.link.context
    await this.link.insist((shard) => shard.increment(names.epoch, randomStart(runtime)))
    this.distrustAll()
  }

  distrustAll(): void {
    this.changedAt = this.distrustedAt = this.startRound()
  }

  private observe(counter: string | undefined): boolean {
    if (counter !== this.seen) this.changedAt = this.startRound()
    // A missing counter vouches for nothing: it may have been raised and evicted since it was last missing.
    else if (counter === undefined) this.startRound()
    this.seen = counter
    return counter !== undefined
  }

  private endOldRound(now: number): void {
    if (now - this.roundStartTime >= ROUND || now < this.roundStartTime) this.startRound()
  }

  private startRound(): Tick {
    this.records.clear()
    this.roundStartTime = this.link.context.runtime.now()
    this.roundStart = this.link.context.tick()
    return this.roundStart
  }
}
