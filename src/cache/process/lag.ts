/** `replicaLag`: a source that is behind may still give the old data just after an invalidation. */
import type { Policy } from '../policy'
import type { Location } from '../protocol/servers'
import type { TagSet } from '../protocol/tags'

/** When the source is sure to have caught up with the invalidations of an entry. */
export interface LagEnds {
  /** For hard invalidations. What was made before then is gone then. */
  readonly hard: number
  /** For soft ones. What was made before then is stale then. */
  readonly soft: number
}

export const NO_LAG: LagEnds = { hard: Infinity, soft: Infinity }

/**
 * For a generation that began at `startTime`. Infinite where the source had caught up by then. An invalidation or a gap
 * that is dated later counts from `startTime`, or hearing of it late would prolong the old data.
 */
export function lagEndsOf({ replicaLag }: Policy, location: Location, tags: TagSet, startTime: number): LagEnds {
  const { times } = location.server.changes
  const marks = [location.mark, ...tags.marks]
  const endAfter = (invalidated: number): number =>
    startTime < invalidated + replicaLag ? Math.min(invalidated, startTime) + replicaLag : Infinity
  return { hard: endAfter(times.lastPossibleOf(marks)), soft: endAfter(times.lastOf(marks, true)) }
}

export function isLagging({ hard, soft }: LagEnds): boolean {
  return hard < Infinity || soft < Infinity
}
