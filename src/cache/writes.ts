import { Closed } from '../base/errors'
import type { StoreError } from '../store/operation'
import type { Caller } from './caller'
import { versionsTagOf } from './entry/names'
import type { Subject } from './events'
import { claim } from './generation/claim'
import { Run } from './generation/run'
import type { Product, Result } from './job'
import { Copy } from './local/copy'
import type { Parts } from './parts'
import type { Place } from './servers'
import type { Spread, Target } from './spread'

/** A generation or another `set` may replace the head first. */
const TRIES = 4

/** What an app does to the cache when its data changes. */
export class Writes {
  constructor(
    private readonly parts: Parts,
    private readonly spread: Spread,
  ) {}

  delete(place: Place, soft: boolean, subject: Subject): Promise<void> {
    return this.track(() => this.spread.ofKey(place, soft, subject))
  }

  invalidate(target: Target): Promise<void> {
    return this.track(() => this.spread.ofTags(target))
  }

  /** Invalidates the key as `delete` does, but for the new entry. If that could not be stored, it is a `delete`. */
  set<T>(place: Place, caller: Caller<T>, product: Product): Promise<void> {
    return this.track(async () => {
      const isStored = await put(this.parts, caller, product)
      const justSet = place.isPlain ? 'plain' : 'versions'
      await this.spread.ofKey(place, false, caller.job.subject, isStored ? justSet : undefined)
    })
  }

  /** Marks stale what a refresh has outdated. Never fails: its caller has the value, and a missed invalidation is repeated. */
  afterRefresh<T>(place: Place, caller: Caller<T>, result: Result<T>): Promise<void> {
    const { subject } = caller.job
    const wasToBeStored = result.entry instanceof Copy && result.entry.kind === 'stored'
    const isOvertaken = wasToBeStored && result.outcome === 'generated' && !result.stored
    return this.track(async () => {
      // A generation runs out of time; the refresh takes over; the older result is written first, and would stay fresh.
      if (isOvertaken && (await this.parts.reader.read(caller)).copy) await this.spread.ofKey(place, true, subject)
      else await this.spread.ofOuters(place, subject)
    }).catch(() => {})
  }

  private track(start: () => Promise<void>): Promise<void> {
    if (this.parts.context.isClosed()) return Promise.reject(new Closed())
    const running = start()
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
  let wasOvertaken = false
  for (let tries = 0; tries < TRIES; tries++) {
    const { place, snapshot, head, copy } = await reader.read(caller)
    // The row is written and set; it is written again and its key deleted; the set tries again, with the older row.
    if (!snapshot || (wasOvertaken && head?.kind !== 'stored')) return false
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
    wasOvertaken = true
  }
  return false
}
