import { StoreUnavailable } from '../../base/errors'
import type { StoreError } from '../../store/operation'
import type { Invalidation } from './invalidator'
import type { Server, Servers } from './servers'

/** With `nested`, an invalidation whose pending notes were lost is made again, so often at most. */
const TRIES = 3

interface Options {
  /** The server of the heads. */
  readonly home: Server | undefined
  readonly isNested: boolean
  /** Whether a generator could have added one of the tags as it ran. */
  readonly writesJournal: boolean
  onMissed(server: Server, error: StoreError): void
}

/**
 * Takes an invalidation to the servers that it concerns. Tags concern all, since each server has its own counters. It
 * applies wherever it can, and then rejects if it missed a server.
 */
export async function invalidate(servers: Servers, whole: Invalidation, options: Options): Promise<void> {
  const { home, isNested } = options
  const { tagIds, soft } = whole
  const tagsOnly: Invalidation = { heads: [], tagIds, soft }
  const missed: string[] = []
  let cause: unknown
  let reached = tagIds.length > 0 ? servers.all() : home ? [home] : []

  function apply(atHome: Invalidation, writesJournal: boolean): Promise<unknown> {
    const applying = reached.map((server) =>
      server.invalidator.apply(server === home ? atHome : tagsOnly, writesJournal).catch((error: StoreError) => {
        options.onMissed(server, error)
        reached = reached.filter((other) => other !== server)
        missed.push(server.name)
        cause ??= error.cause
      }),
    )
    return applying.length === 1 ? (applying[0] as Promise<void>) : Promise.all(applying)
  }

  if (!isNested) await apply(whole, options.writesJournal)
  for (let tries = 0; isNested && tries < TRIES; tries++) {
    const ends = await Promise.all(reached.map(({ pending }) => pending.begin(tagIds, soft)))
    // Invalidate twice. During the first pass, an outer entry can be rebuilt from an inner one on a server that has not
    // been reached yet. The second pass invalidates that entry, and is the one that the journal lists.
    await apply(whole, false)
    await apply(tagsOnly, true)
    const lasted = await Promise.all(ends.map((end) => end()))
    if (missed.length > 0 || !lasted.includes(false)) break
  }
  if (missed.length > 0) throw Object.assign(new StoreUnavailable(missed.sort().join(', ')), { servers: missed, cause })
}
