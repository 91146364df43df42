import type { Generation, History } from '../world/history'
import {
  type Check,
  concerns,
  generationsOf,
  headsIn,
  isCalm,
  isCutOff,
  mayLag,
  overlap,
  PROMPTLY,
  tenureOf,
} from './facts'
import { idleWaits } from './lock'

const takesSlot = ({ call }: Generation) => call.way !== 'set' && call.outer === undefined

/** The failures that had no old value to stand in. */
function* remembered(history: History) {
  for (const failed of history.generations) {
    const { id, fate, call } = failed
    const isError = (fate === 'fail' || fate === 'answer') && call.got === id && !call.way && !call.batched
    if (isError && history.scenario.times.errorTtl > 0) yield failed
  }
}

export const source: Record<string, Check> = {
  'maxGenerations: a process never runs more, a batch counting once'(history, verify) {
    const { maxGenerations } = history.scenario
    const counted = maxGenerations ? history.generations.filter(takesSlot) : []
    for (const { node, start } of counted) {
      const running = counted.filter(
        (each) => each.node === node && each.start <= start && start < tenureOf(history, each).end,
      )
      // The generations of one `load` share their list of inputs.
      verify(new Set(running.map(({ inputs }) => inputs)).size <= maxGenerations, { running })
    }
  },

  'maxGenerations: a call from inside a generation never waits for a slot'(history, verify) {
    const inner = history.scenario.maxGenerations ? history.calls.filter(({ outer }) => outer !== undefined) : []
    for (const { call, idle, crash } of idleWaits(history, inner)) {
      if (!crash) verify(idle.end - idle.start <= 2 * PROMPTLY, { call, idle })
    }
  },

  'errorTtl: a process does not generate a cold key again so long after its error'(history, verify) {
    for (const failed of remembered(history)) {
      const { key, node, call } = failed
      const others = generationsOf(history, key).filter((each) => each !== failed)
      for (const later of history.calls) {
        const isSoon = later.start > call.end && later.end < failed.end + history.scenario.times.errorTtl - 1
        if (later.key !== key || later.node !== node || later.way || !isSoon) continue
        const span = { start: call.start, end: later.end }
        const isCold = headsIn(history, key, span).every(({ kind }) => kind === 'vacant')
        const isAlone = !others.some((each) => each.node === node && each.call !== later && overlap(each.call, span))
        // Chatter may leave a gap in the change log, which could hide an invalidation.
        const isQuiet = isCalm(history, key, span) && !history.scenario.troubles.has('chatter')
        // The news that a `refresh` has replaced a value reaches all versions of its key.
        const isRefreshed = history.calls.some(
          (each) => each.way === 'refresh' && each.key !== key && each.key[0] === key[0] && overlap(each, span),
        )
        // An error that may have come from a replica that was behind is remembered only for the window.
        if (mayLag(history, failed) && (failed.recentlyInvalidated || history.scenario.addedTags.length > 0)) continue
        if (isCold && isAlone && isQuiet && !isRefreshed && !failed.previous && failed.inputs.length === 0)
          verify(!others.some((each) => each.call === later), { failed, later })
      }
    }
  },

  'errorTtl: an invalidation ends the memory of an error'(history, verify) {
    for (const failed of remembered(history)) {
      const { key, node, tags } = failed
      for (const { start, end, missed, ...target } of history.invalidations) {
        if (start < failed.start || missed || !concerns(target, key, tags)) continue
        for (const call of history.calls) {
          const isLater = call.key === key && call.node === node && call.start > Math.max(end, failed.call.end)
          if (isLater && !isCutOff(history, call, call) && isCalm(history, key, call))
            verify(call.got !== failed.id, { call, failed })
        }
      }
    }
  },
}
