import { Closed } from '../base/errors'
import type { StoreError } from '../store/operation'
import type { Caller } from './caller'
import type { Head } from './entry/head'
import { versionsTagOf } from './entry/names'
import type { Snapshot } from './entry/snapshot'
import type { Subject } from './events'
import { claim } from './generation/claim'
import type { Fence } from './generation/fence'
import { Run } from './generation/run'
import type { Product, Result } from './job'
import { Copy } from './local/copy'
import type { Parts } from './parts'
import type { Place, Servers } from './servers'
import type { Spread, Target } from './spread'

/** A generation or another `set` may replace the head first. */
const TRIES = 4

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

/**
 * Writes a ready product as a generation would, but waits for no lock: replacing the head voids whoever has it.
 * False if the store did not take it, or an invalidation came meanwhile.
 */
async function put<T>(parts: Parts, caller: Caller<T>, product: Product): Promise<boolean> {
  const { context, reader, keeper } = parts
  const { policy, subject } = caller.job
  let lost: Fence | undefined
  for (let tries = 0; tries < TRIES; tries++) {
    const { place, snapshot, head, copy } = await reader.read(caller)
    // The row is written and set; it is written again and its key deleted; the set tries again, with the older row.
    if (!snapshot || (lost && !lostToAWrite(lost, snapshot, head))) return false
    const headId = head?.id ?? context.runtime.uniqueId()
    const wanted = {
      place,
      snapshot,
      head,
      headId,
      tagIds: caller.tags().ids,
      policy,
      lock: undefined,
      respectsCooling: false,
    }
    const fence = await claim(context, wanted).catch((error: StoreError) => place.server.report(error, subject))
    if (!fence) return false
    if (typeof fence === 'string') continue
    const run = new Run(context, caller, place, true, copy, undefined)
    const restarts = place.isPlain ? undefined : versionsTagOf(place.plainName)
    const made = keeper.prepare(run, product)
    const written = await fence.write(run, made.entry, restarts)
    const { isStored } = keeper.keep(run, made, written)
    if (written !== 'overtaken' || context.isClosed()) return isStored && written !== 'unshared'
    lost = fence
  }
  return false
}

/** And not to an invalidation. A `set` with a version restarts a tag, and so itself voids the head that it lost to. */
function lostToAWrite({ versionsSinceRestart }: Fence, now: Snapshot, head: Head | undefined): boolean {
  return head?.kind === 'stored' || (!!versionsSinceRestart && now.tags.standingOf(versionsSinceRestart) === 'valid')
}
