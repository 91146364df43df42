import type { Call, Generation, History, Span } from '../world/history'
import {
  type Check,
  endOfNode,
  firstWriteOf,
  generationsOf,
  incidentsIn,
  invalidationsIn,
  isOvertaken,
  leaseOf,
  mayQueue,
  overlap,
  ownGeneration,
  PROMPTLY,
  tenureOf,
} from './facts'
import { rivalsOf } from './once'

/** The stretches of `span` in which no live holder was generating `key`. */
function idleIn(history: History, key: string, span: Span) {
  const idle: Span[] = []
  let start = span.start
  for (const tenure of generationsOf(history, key).map((each) => tenureOf(history, each))) {
    if (!overlap(tenure, span)) continue
    if (tenure.start > start) idle.push({ start, end: tenure.start })
    start = Math.max(start, tenure.end)
  }
  return start < span.end ? [...idle, { start, end: span.end }] : idle
}

/** A batch holds its locks until all its keys are read, and with `nested` a `refresh` tells every server. */
function waitsForAnotherServer({ calls, incidents, scenario }: History, call: Call, idle: Span) {
  const isSlowed = (node: number, span: Span) =>
    incidents.some((each) => ['cut', 'lag'].includes(each.kind) && each.node === node && overlap(each, span))
  if (scenario.nested && call.way === 'refresh' && isSlowed(call.node, call)) return true
  return calls.some((each) => each.batched && each.key === call.key && overlap(each, idle) && isSlowed(each.node, idle))
}

/** It waited for its process's third generation in a row to run out of time, and so leaves the key to a later caller. */
function lingers(history: History, call: Call, idle: Span) {
  const overdue = generationsOf(history, call.key)
    .filter((each) => each.node === call.node && tenureOf(history, each).end < each.end)
    .map((each) => tenureOf(history, each))
  const endingAt = (time?: number) => overdue.find(({ end }) => end <= time && time <= end + PROMPTLY)
  const third = idle.start > call.start ? endingAt(idle.start) : undefined
  return endingAt(endingAt(third?.start)?.start) !== undefined
}

/** Each stretch in which a caller waited with nobody generating, and the crashes that may have left a lock behind. */
export function* idleWaits(history: History, calls = history.calls) {
  const lapse = history.scenario.times.leaseTime + 2000
  for (const call of calls.filter(({ batched }) => !batched)) {
    const end = Math.min(call.end, ownGeneration(history, call)?.start ?? Infinity, endOfNode(history, call.node))
    for (const idle of idleIn(history, call.key, { start: call.start, end })) {
      const incidents = incidentsIn(history, call.key, {
        start: Math.min(call.start, idle.start - lapse),
        end: idle.end,
      })
      if (incidents.some(({ kind }) => ['pause', 'lag', 'cut', 'late', 'refuse'].includes(kind))) continue
      if (mayQueue(history, call, idle) || waitsForAnotherServer(history, call, idle) || lingers(history, call, idle))
        continue
      yield { call, idle, lapse, crash: incidents.findLast(({ kind }) => kind === 'crash') }
    }
  }
}

/** It adds tags, and while it runs a node stops in the midst of invalidating some, before it has told the journal which. */
function meetsUnwrittenLine(history: History, { tags }: Generation, span: Span) {
  // The number may still be on its way as the node stops. One that was drawn earlier does not concern this generation.
  const stops = history.incidents.filter(
    ({ kind, start }) => (kind === 'pause' || kind === 'crash') && start > span.start - PROMPTLY && start < span.end,
  )
  return (
    tags.some((tag) => !history.scenario.policyTags.includes(tag)) &&
    history.invalidations.some(
      (each) => each.tag && overlap(each, span) && stops.some((stop) => stop.node === each.node && overlap(stop, each)),
    )
  )
}

/** With `nested`, the store could not vouch for what it read, or an invalidation never said that it was done. */
function meetsTroubledInput(history: History, { inputs }: Generation, span: Span) {
  const isTroubled = (during: Span) => history.incidents.some((each) => overlap(each, during))
  const mayBePending = history.invalidations.some(
    (each) => overlap({ ...each, end: each.end + 7000 }, span) && isTroubled(each),
  )
  // An error passes on what its generator had read.
  const isUnshared = ({ got, outcome }: Call) =>
    outcome ? !firstWriteOf(history, history.generations[got]) : history.generations[got]?.inputs.some(isUnshared)
  return (
    inputs.length > 0 &&
    (mayBePending || inputs.some(isUnshared) || isTroubled(span) || history.outages.some((each) => overlap(each, span)))
  )
}

export const lock: Record<string, Check> = {
  'promise 2, no stuck lock: a waiter takes over within leaseTime + 2 s of a crash'(history, verify) {
    for (const { call, idle, lapse, crash } of idleWaits(history)) {
      if (!crash || idle.end - idle.start <= 2 * PROMPTLY) continue
      verify(idle.end <= crash.start + lapse, { call, idle, crash })
    }
  },

  'promise 2, no stuck lock: a holder that ends, closes or runs out of time hands over at once'(history, verify) {
    for (const { call, idle, crash } of idleWaits(history)) {
      if (!crash && idle.start > call.start) verify(idle.end - idle.start <= 2 * PROMPTLY, { call, idle })
    }
  },

  'promise 2, no stuck lock: a slow holder keeps the lock past its lease'(history, verify) {
    const lease = leaseOf(history)
    for (const holder of history.generations) {
      const renewed = { start: holder.start + lease, end: tenureOf(history, holder).end }
      const isWanted = history.calls.some(
        (call) => call.key === holder.key && call.node !== holder.node && overlap(call, renewed),
      )
      if (renewed.end < renewed.start || !isWanted) continue
      const usurper = generationsOf(history, holder.key).find((each) => {
        const found = each.start > renewed.start && each.start < renewed.end && rivalsOf(history, each)
        return found && found.allowed === 0 && found.rivals.includes(holder)
      })
      verify(!usurper, { holder, usurper })
    }
  },

  'promise 2, no stuck lock: an older value never replaces a newer one'(history, verify) {
    for (const key of history.scenario.keys) {
      const writes = history.writes.filter((each) => each.key === key && each.kind === 'stored')
      for (const [index, write] of writes.slice(1).entries()) {
        // A restarted server repeats its cas values. What is written over them has lost its tags, and is never served.
        const span = { start: history.generations[write.generation].call.start, end: write.start }
        if (incidentsIn(history, key, span).some(({ kind }) => kind === 'restart')) continue
        // A `set` takes its place among the generations as it writes.
        if (history.generations[write.generation].call.way === 'set') continue
        if (history.generations[writes[index].generation].call.way === 'set') {
          verify(
            history.generations[write.generation].start >
              firstWriteOf(history, history.generations[writes[index].generation]).start,
            { write, replaced: writes[index] },
          )
        } else verify(write.generation >= writes[index].generation, { write, replaced: writes[index] })
      }
    }
  },

  'promise 2, no stuck lock: a result is stored however late it comes, unless another came first'(history, verify) {
    for (const generation of history.generations) {
      const { key, call, fate, end, node } = generation
      const span = { start: call.start, end: end + PROMPTLY }
      if (fate !== 'value' || span.end >= endOfNode(history, node)) continue
      if (invalidationsIn(history, key, span).length > 0) continue
      if (incidentsIn(history, key, span).some((each) => each.server || (each.node === node && each.end > end)))
        continue
      if (meetsUnwrittenLine(history, generation, span) || meetsTroubledInput(history, generation, span)) continue
      verify(firstWriteOf(history, generation) !== undefined || isOvertaken(history, generation, span.end), {
        generation,
      })
    }
  },
}
