import { type Check, firstWriteOf, isCutOff } from './facts'

/** The other half of this promise, one extra generation per process and ttl, is part of the check of promise 1. */
export const clocks: Record<string, Check> = {
  'promise 6, clocks may be wrong: nothing is fresh longer than ttl + 3 s'(history, verify) {
    for (const call of history.calls.filter(({ outcome }) => outcome === 'fresh' || outcome === 'stale')) {
      const got = history.generations[call.got]
      const storedAt = firstWriteOf(history, got)?.start ?? got.end
      const isOld = call.start > storedAt + history.scenario.times.ttl + 3000
      if (isOld && !isCutOff(history, call, call)) verify(call.outcome === 'stale', { call, got })
    }
  },
}
