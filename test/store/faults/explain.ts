/** Stands for every content that no call saw, nor can come to be one that a call saw. It keeps the search small. */
const UNSEEN = 'unseen'

/**
 * Whether one memcached could have given the outcomes of `calls`, which are all those of one key. Each call that
 * succeeded takes effect once, between the start and the end of its trip, and with `inOrder` in the order that
 * `isOrdered` promises. A stray write may also take effect at any time after its start, or never.
 */
export function canExplain(calls, restartedAt: number, inOrder: boolean) {
  const restart = { verb: 'restart', trip: { start: restartedAt, end: restartedAt } }
  const certain = [...calls.filter(({ outcome }) => !outcome.error), ...(restartedAt < Infinity ? [restart] : [])]
  const strays = calls.filter(mayStray)
  const seen = certain.flatMap(({ outcome, verb }) => (verb === 'increment' ? outcome.result : outcome?.content) ?? [])
  const leadsToSeen = (content) =>
    seen.some((each) => (typeof content === 'number' ? content <= each : String(each).startsWith(content)))
  const precedes = (one, other) => one.trip.end < other.trip.start || (inOrder && keepsAhead(one, other))
  const effects = (call, content) => effectsOf(call, content, restartedAt, strays)
  const tried = new Set()

  function search(left, given) {
    if (left.length === 0) return true
    const content = given === undefined || leadsToSeen(given) ? given : UNSEEN
    const position = `${left.map(({ id }) => id)} ${content}`
    if (tried.has(position)) return false
    tried.add(position)
    const next = left.filter((call) => !left.some((other) => precedes(other, call)))
    // A read that fits changes nothing, so no other choice is better.
    const read = next.find(({ verb, outcome }) => verb === 'get' && outcome.content === content)
    const goesOn = (call) =>
      effects(call, content).some(
        (effect) =>
          fits(call, effect) &&
          search(
            left.filter((other) => other !== call),
            effect.content,
          ),
      )
    if (read) return goesOn(read)
    const begun = strays.filter((stray) => !left.some(({ trip }) => trip.end < stray.trip.start))
    return (
      next.some(goesOn) || begun.some((stray) => effects(stray, content).some((effect) => search(left, effect.content)))
    )
  }

  return search(certain, undefined)
}

/** A later trip may take another connection of the pool, and so overtake a read, but never a write. */
function keepsAhead(one, other) {
  const bothOrdered = one.trip.isOrdered && other.trip.isOrdered
  return bothOrdered && one.id < other.id && (one.trip === other.trip || one.verb !== 'get')
}

/** It failed and may yet land, or it may have been sent twice. An `add` or `cas` never is. */
function mayStray({ verb, outcome, trip }) {
  if (verb === 'get' || verb === 'touch') return false
  return outcome.error ? outcome.error === 'down' : trip.wasBroken && verb !== 'add' && verb !== 'cas'
}

function fits({ verb, outcome }, { content, result }) {
  if (verb === 'restart') return true
  return verb === 'get' ? outcome.content === content : outcome.result === result
}

/** What memcached may answer to `call` while the key has `content`, and what the key then has. */
function effectsOf({ verb, id, seen, trip }, content, restartedAt, strays) {
  const exists = content !== undefined
  const [stored, notStored] = [
    { result: true, content: `${id};` },
    { result: false, content },
  ]
  switch (verb) {
    case 'get':
    case 'touch':
      return [{ result: exists, content }]
    case 'restart':
    case 'delete':
      return [{ result: exists, content: undefined }]
    case 'set':
      return [stored]
    case 'add':
      return [exists ? notStored : stored]
    case 'append':
      return [exists ? { result: true, content: `${content}${id};` } : notStored]
    case 'increment':
      return content === UNSEEN ? [] : [{ result: BigInt((content ?? 0) + 1), content: (content ?? 0) + 1 }]
    default: {
      // A restarted server repeats cas values, and a write that lands twice gives the same content a new one.
      const mayCollide = exists && seen.trip.start < restartedAt && restartedAt < trip.end
      if (content !== seen.outcome.content) return mayCollide ? [stored, notStored] : [notStored]
      const mayBeRewritten = strays.some((stray) => content.split(';').includes(String(stray.id)))
      return mayCollide || mayBeRewritten ? [stored, notStored] : [stored]
    }
  }
}
