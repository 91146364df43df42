import type { Call, History } from '../world/history'
import { type Check, endOfNode, generationsOf, ownGeneration } from './facts'

/** A batch that hangs does so for all its keys, and a generator for the generation that it was called from. */
function hangs(history: History, call: Call) {
  const own = history.generations.filter((each) => each.call.start === call.start)
  const inner = history.calls.filter(({ outer, start }) => own.some(({ id }) => id === outer) && start > call.start)
  return own.some(({ fate }) => fate === 'hang') || inner.some((each) => hangs(history, each))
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
