import type { Call, History } from '../world/history'
import { type Check, endOfNode, generationsOf, ownGeneration, tenureOf } from './facts'

/** A batch that hangs does so for all its keys, and a generator for the generation that it was called from. */
function hangs(history: History, call: Call) {
  const own = history.generations.filter((each) => each.call.start === call.start)
  const inner = history.calls.filter(({ outer, start }) => own.some(({ id }) => id === outer) && start > call.start)
  return own.some(({ fate }) => fate === 'hang') || inner.some((each) => hangs(history, each))
}

/** Three generations of its process have run out of time, and one of them was still under way when it came. */
function meetsThirdTimeout(history: History, call: Call) {
  const overdue = history.generations.filter(
    (each) =>
      each.node === call.node &&
      (call.batched || each.key === call.key) &&
      tenureOf(history, each).end < Math.min(each.end, call.end + 1),
  )
  return overdue.length >= 3 && overdue.some((each) => Math.max(each.end, each.call.end) >= call.start)
}

export const settling: Record<string, Check> = {
  'every call settles, unless its node crashes or its own generator hangs'(history, verify) {
    for (const call of history.calls) {
      if (!hangs(history, call) && endOfNode(history, call.node, ['crash']) === Infinity)
        verify(call.end < Infinity, call)
    }
  },

  'a call gets what a generation of its own key made, or an error that the contract gives it'(history, verify) {
    for (const call of history.calls.filter(({ end }) => end < Infinity)) {
      const isAllowed = {
        FST_DOGPILE_WAIT_TIMEOUT: call.end >= call.start + history.scenario.times.maxWait,
        FST_DOGPILE_CLOSED: endOfNode(history, call.node) <= call.end,
        FST_DOGPILE_GENERATION_TIMEOUT: meetsThirdTimeout(history, call),
        BATCH_FAILED: call.batched,
      }
      verify(isAllowed[call.error] ?? generationsOf(history, call.key).some(({ id }) => id === call.got), call)
    }
  },

  'a caller who generates gets its own value'(history, verify) {
    for (const call of history.calls) {
      if (call.outcome === 'generated') verify(call.got === ownGeneration(history, call)?.id, call)
    }
  },
}
