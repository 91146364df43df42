import { Random } from '../../simulation/world/random'

/** So long that a busy machine can't turn a harmless fault into a time-out. */
const PATIENT = 10_000
/** A busy machine may run out of this by itself, which the rules for harmful histories allow. */
const HASTY = 80

export const ITEMS = ['a', 'b', 'c']
export const COUNTER = 'counter'
/** Each memcached holds its own number under this key. */
export const WHICH_SERVER = 'which-server'
export const OVER_THE_LIMIT = 1_100_000

const HARMLESS = ['split', 'delay', 'retire']
const HARMFUL = ['hold', 'hold', 'reset', 'hang up', 'forget', 'forget all']
const VERBS = ['get', 'get', 'get', 'set', 'add', 'cas', 'cas', 'delete', 'append', 'touch']

/** All that `seed` decides. It is drawn beforehand, so that the timing of a run can't change it. */
export function drawPlan(seed: number) {
  const random = new Random(seed)
  const isHarmless = random.chance(0.25)
  const timeout = isHarmless ? PATIENT : HASTY
  const rounds = Array.from({ length: 6 }, () => drawRound(random, isHarmless))
  if (random.chance(0.2)) random.pick(rounds).beginsIdle = true
  if (!isHarmless && random.chance(0.5)) {
    const { steps } = random.pick(rounds)
    steps.splice(random.integer(0, steps.length - 1), 0, { restart: random.pick(['reset', 'forget']) })
  }
  const client = {
    protocol: random.pick(['binary', 'text', undefined]),
    timeout: `${timeout}ms`,
    connectTimeout: `${2 * timeout}ms`,
    retries: random.pick([0, 2, 2, 2]),
    pool: random.pick([{}, {}, { max: 2 }, { min: 2 }, { maxLifetime: '50ms' }]),
  }
  return { seed, isHarmless, hasLink: random.chance(0.3), client, rounds }
}

/** A round has keys of its own, so that a write which lands late can't excuse anything in the next. */
function drawRound(random: Random, isHarmless: boolean) {
  const steps = []
  for (let trips = random.integer(2, 5); trips > 0; trips--) {
    if (random.chance(0.6)) steps.push(drawFault(random, isHarmless || random.chance(0.3) ? HARMLESS : HARMFUL))
    // Without a `gap`, the next trip waits for this one.
    steps.push({ trip: drawTrip(random), gap: random.pick([undefined, 0, 0, random.integer(1, HASTY)]) })
  }
  const opening = random.some(ITEMS, 0.6).flatMap((key) => [
    { verb: 'set', key, size: drawSize(random) },
    { verb: 'get', key },
  ])
  return { beginsIdle: false, opening, steps }
}

function drawFault(random: Random, kinds: string[]) {
  const fault = random.pick(kinds)
  return {
    fault,
    way: fault === 'split' || random.chance(0.65) ? 'replies' : 'commands',
    afterBytes: random.integer(0, random.pick([0, 30, 150, 600, 20_000])),
    lasts: fault === 'hold' ? random.integer(HASTY / 2, 3 * HASTY) : random.integer(1, 20),
    pieces: Array.from({ length: 30 }, () => random.integer(1, random.pick([3, 40]))),
  }
}

function drawTrip(random: Random) {
  // Several such values fill the socket, and the trip then takes more than one write.
  const isHeavy = random.chance(0.04)
  // Only these let a pool use its other connections.
  const onlyReads = random.chance(0.3)
  const trip = Array.from({ length: random.integer(1, 9) }, () => {
    if (onlyReads) return { verb: 'get', key: random.pick(ITEMS) }
    if (random.chance(0.2)) return { verb: random.pick(['get', 'increment', 'increment']), key: COUNTER }
    const [verb, key] = [random.pick(VERBS), random.pick(ITEMS)]
    if (verb === 'append') return { verb, key, size: random.integer(0, 40) }
    if (verb === 'add' && random.chance(0.02)) return { verb, key, size: OVER_THE_LIMIT }
    return ['set', 'add', 'cas'].includes(verb)
      ? { verb, key, size: isHeavy ? 450_000 : drawSize(random) }
      : { verb, key }
  })
  const misses = Array.from({ length: random.pick([0, 0, 0, 1, 1, 3, 3, 130]) }, (_, index) => ({
    verb: 'get',
    key: `missing${index}`,
  }))
  trip.splice(random.integer(0, trip.length), 0, ...misses)
  trip.splice(random.integer(0, trip.length), 0, { verb: 'get', key: WHICH_SERVER })
  return trip
}

/** The client copies, slices or passes on a value according to its size. */
function drawSize(random: Random) {
  return random.integer(0, random.chance(0.7) ? 100 : random.pick([4000, 16_000, 16_000, 300_000]))
}
