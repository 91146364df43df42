import type { Generation, History } from '../world/history'
import {
  beganOverdue,
  type Check,
  firstWriteOf,
  freshUntil,
  generationsOf,
  headsIn,
  heldThrough,
  incidentsIn,
  invalidationsIn,
  isCalm,
  isForced,
  isLoss,
  isOvertaken,
  leaseOf,
  mayQueue,
  overlap,
  ownGeneration,
  PROMPTLY,
  tenureOf,
} from './facts'

/** A caller whose head changes so often under it generates without the lock. */
const PATIENCE = 3

/** Whether `earlier` made a value within its tenure that was stored, and was fresh as `later` began. */
function isStillFresh(history: History, earlier: Generation, later: Generation) {
  const tenure = tenureOf(history, earlier)
  const isStored = earlier.fate === 'value' && firstWriteOf(history, earlier) !== undefined
  if (!isStored || tenure.end < earlier.end || history.scenario.options.earlyRefresh) return false
  // A node whose clock is ahead has found it stale or gone, and may have dropped it or be replacing it.
  const { isLagging } = firstWriteOf(history, earlier)
  const isRetired = generationsOf(history, later.key).some(
    ({ id, previous, node }) =>
      id < later.id &&
      (previous === earlier.id || (isLagging && id > earlier.id)) &&
      history.skews[node] > history.skews[later.node],
  )
  const isRefreshed = history.scenario.features.has('refresh') && later.previous > earlier.id
  // What has replaced it may be gone sooner, and then leaves no `previous` to tell by.
  const isCutShort = history.writes.some(
    (each) => each.key === later.key && each.isLagging && each.generation > earlier.id && each.start < later.start,
  )
  return !isRetired && !isRefreshed && !isCutShort && later.start < freshUntil(history, earlier, later.node)
}

/** The lock is renewed at each third of a lease of at least a second, so it outlives a short pause or lag. */
function mayLoseLock(history: History, key: string, span) {
  const incidents = incidentsIn(history, key, span).filter(({ kind }) => kind !== 'crash' && kind !== 'close')
  if (incidents.some(({ kind }) => kind !== 'pause' && kind !== 'lag')) return true
  const delay = incidents.reduce((sum, { start, end }) => sum + end - start, 0)
  return delay > leaseOf(history) / 2
}

/** Within a lease before `time`, the server lost or refused an item under a call that is still at work. */
function carriesLossInto(history: History, key: string, time: number) {
  const before = { start: time - leaseOf(history), end: time }
  const calls = history.calls.filter((call) => call.end > time && history.serverOf[call.key] === history.serverOf[key])
  // The calls of one node share the write that starts a tag.
  const meets = ({ kind, node, start }, call) =>
    call.start < start && (kind === 'refuse' ? call.node === node && isLagging(node, start) : call.key === key)
  const isLagging = (node, start) =>
    incidentsIn(history, key, { start, end: time }).some(
      (each) => each.kind === 'lag' && each.node === node && each.end > time,
    )
  return incidentsIn(history, key, before).some(
    (each) => (isLoss(each) || each.kind === 'refuse') && calls.some((call) => meets(each, call)),
  )
}

/** With `nested`, each is applied twice, and up to three times over if a server loses its note. */
function stepsOf({ scenario, incidents }: History, invalidation) {
  const isRepeated = incidents.some((each) => isLoss(each) && overlap(each, invalidation))
  return scenario.nested ? (isRepeated ? 6 : 2) : 1
}

/** The generations that `later` duplicates, and how many invalidations allow that. Undefined where nothing is promised. */
export function rivalsOf(history: History, later: Generation) {
  if (beganOverdue(later) || later.call.way === 'set') return
  const { key } = later
  const earlier = generationsOf(history, key).filter(({ id, call }) => id < later.id && call.way !== 'set')
  // After a takeover the first result to arrive is stored, and the other's lock then guards nothing.
  const holders = earlier.filter(
    (each) => later.start < tenureOf(history, each).end && !isOvertaken(history, each, later.start),
  )
  const rivals = [
    ...holders,
    ...earlier
      .filter((each) => !isForced(later) && !holders.includes(each) && isStillFresh(history, each, later))
      .slice(-1),
  ]
  const span = { start: Math.min(later.call.start, ...rivals.map(({ call }) => call.start)), end: later.start }
  if (mayLoseLock(history, key, span) || headsIn(history, key, span).some(({ kind }) => kind === 'skipped')) return
  const steps = invalidationsIn(history, key, span).reduce((sum, each) => sum + stepsOf(history, each), 0)
  // One may void both a value and the `refresh` that is under way over it.
  const allowed = steps && steps + holders.filter(isForced).length
  return steps < PATIENCE && !carriesLossInto(history, key, span.start) ? { rivals, allowed } : undefined
}

export const once: Record<string, Check> = {
  'promise 1, once: none generates beside a holder or over a fresh value, but one more for each invalidation'(
    history,
    verify,
  ) {
    for (const generation of history.generations) {
      const found = rivalsOf(history, generation)
      if (found) verify(found.rivals.length <= found.allowed, { generation, ...found })
    }
  },

  'promise 1, once: while one caller regenerates, the others get the old value at once'(history, verify) {
    for (const call of history.calls) {
      const span = { start: call.start, end: call.start + PROMPTLY }
      const old = heldThrough(history, call.key, span)
      if (!old || call.batched || call.way === 'refresh' || call.error || ownGeneration(history, call)) continue
      const staleAt = freshUntil(history, old, call.node)
      if (call.start < staleAt || span.end > staleAt + history.scenario.times.staleTtl) continue
      verify(call.end <= span.end && call.outcome !== 'waited', { call, old })
    }
  },

  'promise 1, once: a waiter has the value within 100 ms of its being stored'(history, verify) {
    for (const write of history.writes.filter(({ kind }) => kind === 'stored')) {
      const end = write.start + PROMPTLY
      // A node whose clock is ahead finds it stale, and its generator's 4xx drops it before the next poll.
      if (headsIn(history, write.key, { start: write.start, end }).some(({ kind }) => kind === 'vacant')) continue
      for (const call of history.calls) {
        if (call.key !== write.key || call.start > write.start || call.end < write.start || call.batched) continue
        const start = Math.min(call.start, history.generations[write.generation].call.start)
        if (ownGeneration(history, call) || !isCalm(history, call.key, { start, end })) continue
        if (call.way === 'refresh' || mayQueue(history, call, call)) continue
        // Once the window of `replicaLag` is over, it is not for waiters either.
        if (write.isLagging && freshUntil(history, history.generations[write.generation], call.node) < end) continue
        if (call.end < Infinity) verify(call.end <= end, { call, write })
      }
    }
  },
}
