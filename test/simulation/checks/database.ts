import type { Call, Generation, History, Invalidation, Span } from '../world/history'
import {
  type Check,
  CLOCK_ERROR,
  concerns,
  endOfNode,
  firstWriteOf,
  generationsOf,
  incidentsIn,
  invalidationsIn,
  isCutOff,
  isLoss,
  mayLag,
  PROMPTLY,
  sourcesOf,
} from './facts'
import { binding } from './invalidation'

type Reader = Pick<Call, 'node' | 'key'>

/** It read the replica after the write, and did not find it there. What began before the write is for promise 3. */
const isBehind = (made: Generation, write: Invalidation) =>
  made.readsReplica &&
  write.start <= made.start &&
  made.start < write.replicatedAt &&
  concerns(write, made.key, made.tags)

/** The stated limits: why a process that generates during `span` may not know of another's invalidation. */
function mayBeUnaware(history: History, { node, key }: Reader, span: Span, write: Invalidation) {
  const { serverOf, generations, writes } = history
  if (write.node === node && write.end < span.start) return false
  if (write.missed?.includes(serverOf[key]) || isCutOff(history, { node, key } as Call, span)) return true
  // The server had no room for the notice, or no log, and the gap that stands for it comes after the invalidation.
  const isOnServer = (each) => serverOf[each.key] === serverOf[key]
  const hadLog = writes.some((each) => isOnServer(each) && each.start < write.start)
  const faults = incidentsIn(history, key, { start: 0, end: span.end })
  const isRefused = faults.some(
    (each) => each.kind === 'refuse' && each.node === write.node && each.start > write.start,
  )
  if (span.start < write.end && isRefused) return true
  // A process that has never seen a log takes a server without one for new.
  const firstSight = generations.find((each) => each.node === node && isOnServer(each) && firstWriteOf(history, each))
  const hasSeenLog = firstSight?.start < write.start
  const mayLackLog =
    faults.some((each) => isLoss(each) || each.kind === 'refuse') || history.scenario.troubles.has('chatter')
  return !hasSeenLog && (mayLackLog || (!hadLog && span.start < write.end))
}

/** When what `made` has read without `write` has to be gone. */
function endOfWindow(history: History, made: Generation, write: Invalidation) {
  const { proxied, troubles, times, local } = history.scenario
  const sinceWrite = { start: write.start, end: made.end + PROMPTLY }
  const isDated =
    !proxied &&
    !troubles.has('chatter') &&
    incidentsIn(history, made.key, { ...sinceWrite, start: 0 }).length === 0 &&
    invalidationsIn(history, made.key, sinceWrite).length === 1
  const from = Math.min(made.start, isDated ? write.end + CLOCK_ERROR : Infinity)
  // A generation that the invalidation overlaps may have come first, and is then outdated as any other value is.
  return Math.max(from + times.replicaLag + 2, made.call.start < write.end ? write.end + local.ttl + 1 : 0)
}

/** A wrong clock stretches the life of each entry on the way, as promise 6 says, from when that was stored or read. */
function stretchOf(history: History, call: Call, chain: Generation[]) {
  const { scenario, skews } = history
  const stretches = chain.map((made) => {
    const readers = [call, ...chain]
    if (readers.every(({ node }) => skews[node] >= skews[made.node])) return 0
    if (readers.some(({ node }) => isCutOff(history, { ...made.call, node }, { start: made.start, end: call.end })))
      return Infinity
    const storing = (firstWriteOf(history, made)?.start ?? made.end) - made.end
    return storing + 3000 + scenario.local.ttl + (chain.length > 1 ? scenario.times.replicaLag : 0)
  })
  return stretches.reduce((sum, each) => sum + each, 0)
}

/** Each write whose window was over as `call` began, with whether the call got what lacks it. */
function* lapsed(history: History, call: Call, soft: boolean, isInner: boolean) {
  const got = history.generations[call.got]
  if (!history.scenario.times.replicaLag || !got || got.fate === 'fail') return
  for (const outer of generationsOf(history, call.key)) {
    const chain = [outer, ...sourcesOf(history, outer)]
    for (const made of isInner ? chain.slice(1) : [outer]) {
      for (const write of history.invalidations) {
        if (write.soft !== soft || !isBehind(made, write)) continue
        if (call.start <= endOfWindow(history, made, write) + stretchOf(history, call, chain)) continue
        if (mayBeUnaware(history, made, { start: made.call.start, end: made.end + PROMPTLY }, write)) continue
        const isCut = chain.some(({ key }) => isCutOff(history, { ...call, key }, call))
        if (made.call.start < write.end && (isCut || write.missed)) continue
        yield { holds: got !== outer, call, made, write }
      }
    }
  }
}

export const database: Record<string, Check> = {
  'promise 9, a replica: once the window is over, no call gets a value or a 4xx from before the write'(
    history,
    verify,
  ) {
    for (const call of history.calls)
      for (const found of lapsed(history, call, false, false)) verify(found.holds, found)
  },

  'promise 9, a replica: once the window is over, no call gets what was made from such a value'(history, verify) {
    for (const call of history.calls) for (const found of lapsed(history, call, false, true)) verify(found.holds, found)
  },

  'promise 9, a replica: once the window of a soft invalidation is over, neither is fresh'(history, verify) {
    for (const call of history.calls.filter(({ outcome }) => outcome)) {
      for (const isInner of [false, true])
        for (const found of lapsed(history, call, true, isInner)) verify(found.holds || call.outcome !== 'fresh', found)
    }
  },

  'promise 9, a replica: while it may lack a write, a later caller is told so, and can read its own'(history, verify) {
    const { times, policyTags } = history.scenario
    const reads = [
      ...history.generations.map((made) => ({ ...made, start: made.call.start, generatedAt: made.start })),
      ...history.transactionReads,
    ]
    for (const read of reads.filter(({ recentlyInvalidated }) => recentlyInvalidated !== undefined)) {
      const span = { start: read.start, end: read.generatedAt }
      for (const write of history.invalidations) {
        if (write.end >= span.start || span.end > write.start + times.replicaLag - 2) continue
        if (!concerns(write, read.key, policyTags) || endOfNode(history, write.node) <= write.end) continue
        if (!mayBeUnaware(history, read, span, write)) verify(read.recentlyInvalidated, { read, write })
      }
    }
  },

  'promise 9, a replica: a key that no recent invalidation concerns keeps its ttl'(history, verify) {
    const { times, options } = history.scenario
    for (const write of times.replicaLag ? history.writes : []) {
      const made = history.generations[write.generation]
      if (!made || [made, ...sourcesOf(history, made)].some((each) => mayLag(history, each))) continue
      const isWhole = made.inputs.length > 0 || write.ttl >= times.ttl * (1 - options.jitter)
      verify(isWhole && !write.isLagging && !made.recentlyInvalidated, { write, made })
    }
  },

  'promise 9, a transaction: nothing uncommitted is stored, or reaches another caller'(history, verify) {
    if (!history.scenario.features.has('transactions')) return
    for (const call of history.calls) verify(!(call.got < 0), call)
    for (const write of history.writes) verify(!(write.generation < 0), write)
  },

  'promise 9, a transaction: a read in it gets what its own generator made'(history, verify) {
    for (const read of history.transactionReads) {
      if (endOfNode(history, read.node) > read.end) verify(read.got === read.uncommitted, read)
      else verify(endOfNode(history, read.node) < Infinity, read)
    }
  },

  'promise 9, a transaction: once it has settled, no call gets what was read before its end'(history, verify) {
    if (!history.scenario.features.has('transactions')) return
    for (const call of history.calls) {
      const got = history.generations[call.got]
      for (const { invalidation, ruledOut } of got && got.fate !== 'fail' ? binding(history, call, false) : []) {
        if (invalidation.wasDeferred) verify(!ruledOut.includes(got), { call, got, invalidation })
      }
    }
  },
}
