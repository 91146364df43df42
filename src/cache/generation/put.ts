import type { StoreError } from '../../store/operation'
import type { Caller } from '../caller'
import type { Head } from '../entry/head'
import { versionsTagOf } from '../entry/names'
import type { Product } from '../job'
import type { Parts } from '../parts'
import { claim } from './claim'
import type { Fence } from './fence'
import { Run } from './run'

/** A generation or another `set` may replace the head first. */
const TRIES = 4

/**
 * Writes a ready product as a generation would, but waits for no lock: replacing the head voids whoever has it.
 * False if the store did not take it, or an invalidation came meanwhile.
 */
export async function put<T>(parts: Parts, caller: Caller<T>, product: Product): Promise<boolean> {
  const { context, reader, keeper } = parts
  const { policy, subject } = caller.job
  let lost: Fence | undefined
  for (let tries = 0; tries < TRIES; tries++) {
    const { place, snapshot, head, copy } = await reader.read(caller)
    // The row is written and set; it is written again and its key deleted; the set tries again, with the older row.
    if (!snapshot || (lost && !(await lostToAWrite(lost, head)))) return false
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
async function lostToAWrite(fence: Fence, head: Head | undefined): Promise<boolean> {
  return head?.kind === 'stored' || (await fence.keepsRestartedTags())
}
