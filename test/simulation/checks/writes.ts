import { type Check, freshUntil, incidentsIn, invalidationsIn, overlap, PROMPTLY } from './facts'

/** Its error says nothing of its key: a batch rejects whole, even if it only waited too long for another key. */
const failsForOthers = ({ error, batched }) =>
  ['BATCH_FAILED', 'FST_DOGPILE_CLOSED'].includes(error) || (batched && error === 'FST_DOGPILE_WAIT_TIMEOUT')

export const writes: Record<string, Check> = {
  'refresh: its caller gets what was generated after the call'(history, verify) {
    for (const call of history.calls.filter(({ way, got }) => way === 'refresh' && got !== undefined)) {
      verify(history.generations[call.got].start >= call.start, call)
    }
  },

  'set: while nothing else happens to the key, later calls get its value and none generates'(history, verify) {
    for (const made of history.generations.filter(({ call }) => call.way === 'set')) {
      const { key, start, end } = made
      for (const call of history.calls.filter(
        (each) => each.key === key && each.way !== 'refresh' && !failsForOthers(each),
      )) {
        const span = { start: start - PROMPTLY, end: call.end }
        // One that ends just as the `set` is made may take the head first.
        const isRival = (each) =>
          each !== made && (each.call.way || each.end < end + PROMPTLY) && overlap(each.call, span)
        const isUndisturbed =
          invalidationsIn(history, key, span).length === 1 &&
          incidentsIn(history, key, span).length === 0 &&
          // All versions of a key write the counter that the `set` has to restart.
          !history.generations.some((each) => each.key[0] === key[0] && isRival(each) && each.call !== call) &&
          !history.calls.some((each) => each.key === key && overlap(each, made))
        const isFresh = history.skews.every((_, node) => call.end < freshUntil(history, { ...made, end: start }, node))
        const isLater = call.start > end + history.scenario.local.ttl + 1
        if (isLater && isFresh && isUndisturbed && !history.scenario.options.earlyRefresh)
          verify(call.got === made.id, { call, made })
      }
    }
  },
}
