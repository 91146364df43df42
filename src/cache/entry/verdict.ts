import type { Context } from '../context'
import type { Standing } from '../invalidation/standing'
import type { Server } from '../servers'
import { hasTtl, type StoredHead } from './head'
import type { Snapshot } from './snapshot'

/** What the store says of a head: that it is invalidated, or by what time on our clock it is stale at the latest. */
export type Verdict = 'void' | number

/** Undefined if the snapshot does not settle it. */
export function verdictIn(context: Context, server: Server, head: StoredHead, snapshot: Snapshot): Verdict | undefined {
  const { link } = server
  const standing = snapshot.tags.standingOf(head.tags)
  // A proxy reads a tag; another process starts it and writes a head; the proxy reads that head, which looks void.
  if (standing === 'void') return link.isOrdered && snapshot.bootId === link.bootId ? standing : undefined
  const endOfTtl = standing && endByServerClock(context, server, head)
  return standing && endOfTtl !== undefined ? verdictOf(context, head, standing, endOfTtl) : undefined
}

/** Reads all that `head` depends on. That was written before it, so whatever is missing now has gone. */
export async function readVerdict(context: Context, server: Server, head: StoredHead): Promise<Verdict> {
  const endOfTtl = endByServerClock(context, server, head)
  const marker = endOfTtl === undefined ? server.link.get(context.names.marker(head.id)) : undefined
  const reads = server.tags.read(head.tags.map((tag) => tag[0]))
  await (marker ?? reads).answered
  const standing = reads.standingOf(head.tags) ?? 'void'
  if (standing === 'void') return standing
  return verdictOf(context, head, marker && !marker.result ? 'stale' : standing, endOfTtl ?? Infinity)
}

function verdictOf({ runtime }: Context, head: StoredHead, standing: Standing, endOfTtl: number): number {
  return standing === 'stale' || head.soft ? runtime.now() : endOfTtl
}

/** It bounds what a wrong clock of ours can do. Undefined where writer or reader lacks the server's: a marker has to tell. */
function endByServerClock({ runtime }: Context, { link }: Server, head: StoredHead): number | undefined {
  if (head.freshUntil === undefined) return hasTtl(head.kind, head.times) ? undefined : Infinity
  const time = link.time()
  return time && runtime.now() + (head.freshUntil - time.earliest)
}
