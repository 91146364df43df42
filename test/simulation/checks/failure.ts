import type { History } from '../world/history'
import {
  beganOverdue,
  type Check,
  freshUntil,
  generationsOf,
  heldThrough,
  isCalm,
  isForced,
  mayQueue,
  ownGeneration,
  PROMPTLY,
  tenureOf,
} from './facts'

const BACK_OFF = 1000

/** Generations that threw a 5xx while they held the lock. */
function failures(history: History) {
  return history.generations.filter(
    (each) =>
      each.fate === 'fail' && !isForced(each) && tenureOf(history, each).end === each.end && each.end < Infinity,
  )
}

/** Whether an old value could stand in from `start` to `end` on every node. */
function hasStandIn(history: History, key: string, start: number, end: number) {
  const old = heldThrough(history, key, { start, end })
  const { staleIfError } = history.scenario.times
  return old !== undefined && history.skews.every((_, node) => end < freshUntil(history, old, node) + staleIfError)
}

export const failure: Record<string, Check> = {
  'promise 4, failure is no stampede: while an old value stands in, nobody retries within a second'(history, verify) {
    for (const failed of failures(history)) {
      const next = generationsOf(history, failed.key).find(
        (each) => each.id > failed.id && !isForced(each) && !beganOverdue(each),
      )
      const end = Math.min(next?.start ?? Infinity, failed.end + BACK_OFF)
      // A `refresh` takes a lock that is cooling, and leaves it free.
      if (generationsOf(history, failed.key).some((each) => isForced(each) && each.id > failed.id && each.start < end))
        continue
      if (hasStandIn(history, failed.key, failed.call.start, end))
        verify(end === failed.end + BACK_OFF, { failed, next })
    }
  },

  'promise 4, failure is no stampede: an old value within staleIfError stands in for the error'(history, verify) {
    for (const call of history.calls.filter(({ got, way }) => got !== undefined && way !== 'refresh')) {
      const metFailure = failures(history).some(
        ({ key, end }) => key === call.key && end > call.start && end < call.end,
      )
      if (metFailure && hasStandIn(history, call.key, call.start, call.end))
        verify(history.generations[call.got].fate !== 'fail', call)
    }
  },

  'promise 4, failure is no stampede: with no old value, the waiters of that process get its error'(history, verify) {
    for (const failed of failures(history).filter(({ id, call }) => call.got === id)) {
      for (const call of history.calls) {
        if (call.node !== failed.node || call.key !== failed.key || call.batched || call.error || call.way) continue
        if (
          call.start > failed.end - PROMPTLY / 2 ||
          call.end < failed.end ||
          ownGeneration(history, call)?.id <= failed.id
        )
          continue
        // It may be waiting for an earlier generation, whose claim the server refused.
        const first = generationsOf(history, call.key).find(
          (each) => each.node === call.node && each.id < failed.id && tenureOf(history, each).end > failed.end,
        )
        const span = {
          start: Math.min(call.start, (first ?? failed).call.start, failed.call.start),
          end: failed.end + PROMPTLY,
        }
        const isCold = !history.writes.some(
          ({ key, kind, start }) => key === call.key && kind !== 'vacant' && start < span.end,
        )
        if (isCold && isCalm(history, call.key, span) && !mayQueue(history, call, span))
          verify(call.got === failed.id, { call, failed })
      }
    }
  },

  'promise 4, failure is no stampede: an error is not remembered, but by its own process for errorTtl'(
    history,
    verify,
  ) {
    for (const failed of history.generations.filter(
      ({ id, fate, call }) => call.got === id && fate !== 'value' && fate !== 'skip',
    )) {
      for (const call of history.calls) {
        const mayRecall = call.node === failed.node && call.start < failed.call.end + history.scenario.times.errorTtl
        if (call.key === failed.key && call.start > failed.call.end && !mayRecall)
          verify(call.got !== failed.id, { call, failed })
      }
    }
  },
}
