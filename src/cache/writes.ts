import { Closed } from '../base/errors'
import type { Caller } from './caller'
import type { Subject } from './events'
import { put } from './generation/put'
import type { Product, Result } from './job'
import { Copy } from './local/copy'
import type { Parts } from './parts'
import type { Place, Servers } from './servers'
import type { Spread, Target } from './spread'

/** What an app does to the cache when its data changes. */
export class Writes {
  constructor(
    private readonly parts: Parts,
    private readonly servers: Servers,
    private readonly spread: Spread,
  ) {}

  delete(place: Place, soft: boolean, subject: Subject): Promise<void> {
    return this.start(() => this.spread.ofKey(place, soft, subject))
  }

  invalidate(target: Target): Promise<void> {
    return this.start(() => this.spread.ofTags(target))
  }

  /** Invalidates the key as `delete` does, but for the new entry. If that could not be stored, it is a `delete`. */
  set<T>(caller: Caller<T>, product: Product): Promise<void> {
    const { key, job } = caller
    return this.start(async () => {
      const place = this.servers.placeOf(key)
      const isStored = (await put(this.parts, caller, { ...product, wasSet: true })) && place.isCurrent
      const justSet = place.isPlain ? 'plain' : 'versions'
      await this.spread.ofKey(this.servers.placeOf(key, place), false, job.subject, isStored ? justSet : undefined)
    })
  }

  /** Marks stale what a refresh has outdated. Never fails: its caller has the value, and a missed invalidation is repeated. */
  async afterRefresh<T>(caller: Caller<T>, result: Result<T>): Promise<void> {
    const isOwn = result.outcome === 'generated'
    const isStored = isOwn && result.stored
    if (this.parts.context.isClosed() && !isStored) return
    const wasOvertaken = isOwn && !isStored && result.entry instanceof Copy && result.entry.kind === 'stored'
    await this.track(this.softenOutdated(caller, wasOvertaken)).catch(() => {})
  }

  private async softenOutdated<T>(caller: Caller<T>, wasOvertaken: boolean): Promise<void> {
    const { key, job } = caller
    // A generation runs out of time; the refresh takes over; the older result is written first, and would stay fresh.
    const winner = wasOvertaken ? (await this.parts.reader.read(caller)).copy : undefined
    const place = this.servers.placeOf(key)
    if (winner && !winner.times.wasSet) await this.spread.ofKey(place, true, job.subject)
    else await this.spread.ofOuters(place, job.subject)
  }

  private start(work: () => Promise<void>): Promise<void> {
    return this.parts.context.isClosed() ? Promise.reject(new Closed()) : this.track(work())
  }

  private track(running: Promise<void>): Promise<void> {
    const forget = this.parts.underWay.add({ close: () => running })
    running.then(forget, forget)
    return running
  }
}
