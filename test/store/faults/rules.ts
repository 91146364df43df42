import { isDeepStrictEqual } from 'node:util'
import { canExplain } from './explain'
import { COUNTER, ITEMS, OVER_THE_LIMIT, WHICH_SERVER } from './plan'

const ended = ({ calls }) => calls.filter(({ outcome }) => outcome)
const found = (history) => ended(history).filter(({ outcome }) => outcome.content !== undefined)

/** The calls of each key that is written to. */
function byKey(history) {
  if (history.trips.some(({ end }) => end === Infinity)) return []
  return history.plan.rounds.flatMap((_, round) =>
    [...ITEMS, COUNTER].map((key) => history.calls.filter(({ name, trip }) => trip.round === round && name === key)),
  )
}

/** The cas of the item that `write` made, by its own reply and by the reads that found that item. */
function casValuesOf(write, history) {
  const reads = found(history).filter(({ outcome }) => outcome.content === `${write.id};`)
  return [write, ...reads].flatMap(({ outcome }) => outcome.cas ?? [])
}

/** What the cache relies on. A rule calls `verify(holds, calls)` for each case that meets its conditions. */
export const RULES = {
  'a trip ends, and only once each operation has an outcome'(history, verify) {
    for (const { end, calls } of history.trips) {
      verify(end < Infinity && calls.every(({ outcome }) => outcome.timesSettled > 0), calls)
    }
  },

  'an outcome never changes'(history, verify) {
    for (const call of ended(history)) {
      // Before a trip ends, a link fails what has succeeded in an outage.
      const isOnce = history.plan.hasLink || call.outcome.timesSettled <= 1
      verify(isOnce && isDeepStrictEqual(call.outcome, call.lastOutcome), [call])
    }
  },

  'a get finds only what was written to its key'(history, verify) {
    for (const call of found(history)) verify(call.outcome.content !== 'foreign', [call])
  },

  'a write that is reported as done was applied, and one reported as not stored was not'(history, verify) {
    for (const calls of byKey(history)) verify(canExplain(calls, history.restartedAt, false), calls)
  },

  'while isOrdered, the operations on one key apply in order'(history, verify) {
    for (const calls of byKey(history)) {
      if (canExplain(calls, history.restartedAt, false)) verify(canExplain(calls, history.restartedAt, true), calls)
    }
  },

  'while isOrdered, the writes of a trip apply in order across keys'(history, verify) {
    for (const { calls } of history.trips.filter((trip) => trip.isOrdered && trip.wasBroken === false)) {
      // memcached numbers its writes as it applies them.
      const order = calls.flatMap((call) => (call.outcome.result ? casValuesOf(call, history).slice(0, 1) : []))
      for (let index = 1; index < order.length; index++) verify(order[index - 1] < order[index], calls)
    }
  },

  'while tellsCas, an add or cas tells the cas of its item'(history, verify) {
    for (const call of ended(history)) {
      const { verb, outcome, trip } = call
      if ((verb !== 'add' && verb !== 'cas') || !outcome.result) continue
      if (outcome.cas === undefined) verify(!trip.tellsCas || trip.wasBroken, [call])
      else verify(new Set(casValuesOf(call, history)).size === 1, [call])
    }
  },

  'answers from before and after a restart never share a bootId'(history, verify) {
    const reads = found(history).filter(({ name }) => name === WHICH_SERVER)
    const [before, after] = [1, 2].map((server) => reads.filter(({ outcome }) => outcome.content === server))
    for (const late of after.filter(({ trip }) => trip.bootIdAfter !== undefined)) {
      for (const early of before) verify(early.trip.bootIdBefore !== late.trip.bootIdAfter, [early, late])
    }
  },

  'an operation fails only as down or as too large, and harmless faults fail none'(history, verify) {
    for (const call of ended(history)) {
      const { error } = call.outcome
      const due = call.operation.value.length > OVER_THE_LIMIT ? 'tooLarge' : undefined
      verify(error === due || (error === 'down' && !history.plan.isHarmless), [call])
    }
  },

  'the shard works again once the faults have ended'(history, verify) {
    for (const hasRecovered of history.recoveries) verify(hasRecovered, history.trips.at(-1).calls)
  },
}
