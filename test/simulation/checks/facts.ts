import type { Call, Generation, History, Incident, Invalidation, Span } from '../world/history'

/**
 * A check calls `verify` once for each case that meets its conditions, so that a check that never applies shows.
 * `about` is printed if the rule does not hold.
 */
export type Check = (history: History, verify: (holds: boolean, about: object) => void) => void

/** Time enough for a poll and all the round trips of one call, on a network without lag. */
export const PROMPTLY = 100

export const overlap = (one: Span, other: Span) => one.start <= other.end && other.start <= one.end

export const generationsOf = (history: History, key: string) => history.generations.filter((each) => each.key === key)

export const ownGeneration = (history: History, call: Call) => history.generations.find((each) => each.call === call)

export const firstWriteOf = (history: History, { id }: Generation) =>
  history.writes.find((each) => each.generation === id)

/** Whether it is meant for a value of `key` with these tags. */
export function concerns(invalidation: Invalidation, key: string, tags: string[]) {
  return invalidation.key ? invalidation.key === key[0] : !invalidation.tag || tags.includes(invalidation.tag)
}

/** The generations whose values or 4xx errors it was made from, at any depth. */
export function sourcesOf(history: History, { inputs }: Generation): Generation[] {
  const direct = inputs.flatMap(({ got }) => history.generations[got] ?? [])
  return direct.filter(({ fate }) => fate !== 'fail').flatMap((each) => [each, ...sourcesOf(history, each)])
}

/** The generation of a `refresh` or a `set` replaces whatever there is, and its failure changes nothing. */
export const isForced = ({ call }: Generation) => call.way !== undefined

/** Whether it may have had to queue for a slot. */
export function mayQueue(history: History, call: Call, span: Span) {
  const { node, outer } = call
  const hasEnded = outer !== undefined && history.generations[outer].end < span.end
  const others = history.generations.filter(
    (each) => each.node === node && each.call !== call && overlap({ ...each.call, end: each.end }, span),
  )
  // A slot is taken before the lock, so a call that waits for a silent or slow server may have one.
  const isHeldUp = ({ key }: Call) =>
    incidentsIn(history, key, span).some((each) => ['cut', 'lag'].includes(each.kind) && each.node === node)
  const stuck = history.calls.filter(
    (each) => each.node === node && each.key !== call.key && overlap(each, span) && isHeldUp(each),
  )
  return (
    others.length + stuck.length >= (history.scenario.maxGenerations ?? Infinity) && (outer === undefined || hasEnded)
  )
}

/** Whether it had begun when `invalidation` was called. One that overlaps a `set` may count as the earlier of the two. */
export const precedes = ({ start, end, call }: Generation, invalidation: Invalidation) =>
  (call.way === 'set' ? end : start) < invalidation.start

/** Those under way during `span` that may concern `key`. */
export function invalidationsIn(history: History, key: string, span: Span) {
  const { invalidations, calls, scenario } = history
  const tags = [...scenario.policyTags, ...scenario.addedTags]
  // With `nested`, a key may be made from any later letter.
  const mayBeInner = (other) => scenario.nested && other > key[0]
  // A `refresh` marks stale what was made from its key, and the key itself if its result was overtaken.
  const isLost = (call) =>
    call.outcome === 'generated' &&
    (!firstWriteOf(history, history.generations[call.got]) || invalidations.some((each) => overlap(each, call)))
  const refreshes = calls
    .filter((each) => each.way === 'refresh' && (mayBeInner(each.key[0]) || isLost(each)))
    .map(({ start, end, node, key }) => ({ start, end, node, key: key[0], soft: true }))
  return [...invalidations, ...refreshes].filter(
    (each) => (concerns(each, key, tags) || mayBeInner(each.key)) && overlap(each, span),
  )
}

/** What happened during `span` to any node, or to the server of `key`. An outage is a `cut` while a node believes it. */
export function incidentsIn(history: History, key: string, span: Span): Incident[] {
  const applies = (each) => overlap(each, span) && (each.server ?? history.serverOf[key]) === history.serverOf[key]
  const outages = history.outages.filter(applies).map((outage) => ({ ...outage, kind: 'cut' as const }))
  return [...history.incidents.filter(applies), ...outages]
}

/** No incident and no invalidation touched `key` during `span`. */
export function isCalm(history: History, key: string, span: Span) {
  return incidentsIn(history, key, span).length === 0 && invalidationsIn(history, key, span).length === 0
}

export function isCutOff(history: History, { node, key }: Call, span: Span) {
  return incidentsIn(history, key, span).some((each) => each.kind === 'cut' && each.node === node)
}

/** When the node crashed or closed. */
export function endOfNode(history: History, node: number, kinds = ['crash', 'close']) {
  return history.incidents.find((each) => each.node === node && kinds.includes(each.kind))?.start ?? Infinity
}

/** While it had a right to the lock. */
export function tenureOf(history: History, { start, end, node, abortedAt = Infinity }: Generation): Span {
  return {
    start,
    end: Math.min(end, abortedAt, start + history.scenario.times.generationTime, endOfNode(history, node)),
  }
}

/** A key of a batch, whose time ran out while the batch waited for a slow server. It is like any holder that was taken over. */
export const beganOverdue = ({ start, abortedAt }: Generation) => abortedAt === start

export const isLoss = ({ kind }: Incident) => kind === 'restart' || kind === 'evict'

/** The cache renews a lock as if its lease were a second at least. */
export const leaseOf = ({ scenario }: History) => Math.max(scenario.times.leaseTime, 1000)

/** Whether the server of `key` lost items during `span`. */
export function losesItems(history: History, key: string, span: Span) {
  return incidentsIn(history, key, span).some(isLoss)
}

/** How much later than it was made an invalidation may seem to be, by a server's clock. */
export const CLOCK_ERROR = 2500

/** Whether `replicaLag` may cut its life short: an invalidation concerns it, or its process can't tell that none does. */
export function mayLag(history: History, generation: Generation) {
  const { scenario, serverOf, writes, invalidations } = history
  const { key, call, start, end } = generation
  if (!scenario.times.replicaLag || call.way === 'set') return false
  const ever = { start: 0, end: end + PROMPTLY }
  // A gap counts from when it is noticed, which may be at any time later.
  const hasFault = incidentsIn(history, key, ever).some(({ kind }) => kind !== 'crash' && kind !== 'close')
  if (hasFault || scenario.troubles.has('chatter')) return true
  // So does an invalidation behind a proxy, which tells no time.
  const from = scenario.proxied ? 0 : Math.min(start, call.start) - scenario.times.replicaLag - CLOCK_ERROR - PROMPTLY
  const recent = { ...ever, start: from }
  // An invalidation that finds no change log starts one, with a gap.
  const logStart = writes.find((each) => serverOf[each.key] === serverOf[key])?.start ?? Infinity
  return (
    invalidations.some((each) => each.start < logStart && overlap(each, recent)) ||
    invalidationsIn(history, key, recent).length > 0
  )
}

/** Until when its value is sure to be fresh by the clock of `node`. Clocks are read in whole milliseconds. */
export function freshUntil(history: History, generation: Generation, node: number) {
  const { scenario, skews } = history
  const lead = Math.max(0, skews[node] - skews[generation.node])
  // With `nested`, it is no fresher than what it read, and that may be stale.
  const ttl = generation.inputs.length > 0 ? 0 : scenario.times.ttl * (1 - scenario.options.jitter)
  const lagTtl = mayLag(history, generation) ? (firstWriteOf(history, generation)?.ttl ?? 0) : Infinity
  return generation.end + Math.min(ttl, lagTtl) - lead - 1
}

/** The heads that `key` had during `span`. */
export function headsIn(history: History, key: string, span: Span) {
  const writes = history.writes.filter((each) => each.key === key && each.start <= span.end)
  return writes.slice(
    Math.max(
      0,
      writes.findLastIndex((each) => each.start <= span.start),
    ),
  )
}

/** The generation whose value the store held all through `span`, if nothing has disturbed it since it was called. */
export function heldThrough(history: History, key: string, span: Span) {
  const [head, next] = headsIn(history, key, span)
  const generation = head && !next && head.start <= span.start ? history.generations[head.generation] : undefined
  // What `replicaLag` has cut short is no old value. A rule of promise 9 says when it may be cut.
  if (head?.isLagging) return undefined
  return generation && isCalm(history, key, { start: generation.call.start, end: span.end }) ? generation : undefined
}

/** Whether another generation's result may have replaced the head that this one began with, before `end`. */
export function isOvertaken(history: History, { id, key, call, previous }: Generation, end: number) {
  const isSince = (time: number) => time > call.start && time < end
  return (
    history.writes.some(
      (each) =>
        each.key === key &&
        isSince(each.start) &&
        (each.kind === 'skipped' || ![undefined, id, previous].includes(each.generation)),
    ) ||
    // In the background, a generation outlasts its call.
    generationsOf(history, key).some(
      (each) => each.fate === 'answer' && each.end < end && Math.max(each.end, each.call.end) > call.start,
    )
  )
}
