import {
  beganOverdue,
  type Check,
  endOfNode,
  freshUntil,
  generationsOf,
  incidentsIn,
  invalidationsIn,
  isForced,
  isLoss,
  losesItems,
  overlap,
  PROMPTLY,
  tenureOf,
} from './facts'

export const outage: Record<string, Check> = {
  'promise 5, an outage is no stampede: a process generates once per key and ttl'(history, verify) {
    const { local, options } = history.scenario
    for (const first of history.generations) {
      const { key, node } = first
      const tenure = tenureOf(history, first)
      const isKept = first.fate === 'value' && tenure.end === first.end && local.maxBytes > 0 && !options.earlyRefresh
      const down = history.outages.find(
        (each) =>
          each.node === node &&
          each.server === history.serverOf[key] &&
          each.start < first.start &&
          first.start < each.end,
      )
      // What was made from other keys goes when their servers return.
      if (!down || first.call.way === 'set' || first.inputs.length > 0) continue
      const span = {
        start: first.start,
        end: Math.min(down.end, isKept ? freshUntil(history, first, node) : tenure.end),
      }
      const isWanted = history.calls.some(
        (call) => call !== first.call && call.node === node && call.key === key && overlap(call, span),
      )
      // The node still learns of invalidations: its own, and any from before the outage whose news was on its way.
      // A lost change log is such news too.
      const since = { start: first.call.start, end: span.end }
      const mayLearn =
        losesItems(history, key, { start: first.call.start, end: down.start }) ||
        invalidationsIn(history, key, since).some((each) => each.node === node || each.start < first.start) ||
        incidentsIn(history, key, span).some((each) => each.kind === 'lag' && each.node === node)
      if (!isWanted || mayLearn) continue
      // A batch locks the key; the key is invalidated; `first` begins. Only then has the batch locked its other keys.
      // A change log that was lost, or could not be started, voids it as well.
      const wasVoided = ({ call }) => {
        const between = { start: call.start, end: first.call.start }
        const hasGap = incidentsIn(history, key, between).some((each) => isLoss(each) || each.kind === 'refuse')
        return (
          call.batched && call.start < first.call.start && (hasGap || invalidationsIn(history, key, between).length > 0)
        )
      }
      const second = generationsOf(history, key)
        .filter((each) => each.node === node && each.id > first.id && each.start < span.end)
        .find((each) => !beganOverdue(each) && !isForced(each) && !wasVoided(each))
      verify(!second, { first, second })
    }
  },

  'promise 5, an outage is no stampede: sharing resumes within 5 s of the last command that failed'(history, verify) {
    for (const down of history.outages.filter(({ node }) => endOfNode(history, node) === Infinity)) {
      // An invalidation that has missed the server begins an outage only as its last round trip ends.
      const span = { start: down.start - PROMPTLY, end: down.end }
      const hindrances = history.incidents.filter((each) => each.node === down.node && overlap(each, span))
      verify(down.end <= Math.max(...hindrances.map(({ end }) => end)) + 5000, down)
    }
  },
}
