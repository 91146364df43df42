import type { Call, Generation, History, Invalidation } from '../world/history'
import {
  type Check,
  concerns,
  firstWriteOf,
  generationsOf,
  incidentsIn,
  isCutOff,
  losesItems,
  overlap,
  precedes,
} from './facts'

/** A server that was too full for the change log, took the invalidation, lost it and is too full again shows no trace of it. */
function leftNoTrace(history: History, invalidation: Invalidation, kept: Generation, call: Call) {
  const isRefused = (during: Call | Invalidation) =>
    incidentsIn(history, call.key, during).some(({ kind, node }) => kind === 'refuse' && node === during.node)
  const since = { start: invalidation.start, end: call.end }
  // Where the log can't be raised in place, an invalidation that finds no room to append deletes it.
  const mayHaveLostLog =
    history.scenario.proxied &&
    history.invalidations.some(
      (each) => each.missed?.includes(history.serverOf[call.key]) && overlap(each, since) && isRefused(each),
    )
  return (
    kept.node === call.node &&
    !firstWriteOf(history, kept) &&
    isRefused(kept.call) &&
    (losesItems(history, call.key, since) || mayHaveLostLog) &&
    isRefused(call)
  )
}

/**
 * Each invalidation that had been applied on the key's server before `call` began, with the generations that it rules
 * out. Another node's binds only a caller who reaches that server, and only after `local.ttl`.
 */
export function* binding(history: History, call: Call, soft: boolean, until = call.end) {
  for (const invalidation of history.invalidations) {
    const { node, end, missed } = invalidation
    if (invalidation.soft !== soft || end >= call.start || missed?.includes(history.serverOf[call.key])) continue
    const mayBeUnaware =
      call.start <= end + history.scenario.local.ttl + 1 || isCutOff(history, call, { start: call.start, end: until })
    if (node !== call.node && mayBeUnaware) continue
    const ruledOut = generationsOf(history, call.key).filter(
      (each) =>
        precedes(each, invalidation) &&
        concerns(invalidation, call.key, each.tags) &&
        !leftNoTrace(history, invalidation, each, call),
    )
    if (ruledOut.length > 0) yield { invalidation, ruledOut }
  }
}

export const invalidation: Record<string, Check> = {
  'promise 3, invalidation wins: no later call gets a value or a 4xx whose generation began before it'(
    history,
    verify,
  ) {
    for (const call of history.calls) {
      const got = history.generations[call.got]
      if (!got || got.fate === 'fail') continue
      for (const { invalidation, ruledOut } of binding(history, call, false)) {
        verify(!ruledOut.includes(got), { call, got, invalidation })
      }
    }
  },

  'promise 3, invalidation wins: no later generator is given an invalidated value as previous'(history, verify) {
    for (const generation of history.generations) {
      for (const { invalidation, ruledOut } of binding(history, generation.call, false, generation.start)) {
        verify(!ruledOut.some(({ id }) => id === generation.previous), { generation, invalidation })
      }
    }
  },

  'promise 3, invalidation wins: after a soft one, the old value is never fresh'(history, verify) {
    for (const call of history.calls.filter(({ outcome }) => outcome === 'fresh' || outcome === 'stale')) {
      for (const { invalidation, ruledOut } of binding(history, call, true)) {
        verify(call.outcome === 'stale' || !ruledOut.some(({ id }) => id === call.got), { call, invalidation })
      }
    }
  },
}
