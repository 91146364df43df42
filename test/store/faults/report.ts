import { inspect } from 'node:util'

const inLine = (value) => inspect(value, { breakLength: Infinity, compact: true, depth: 3 })

/** The calls that broke `rule`, and the faults that struck in their rounds. */
export function report({ plan, faults, trips }, rule: string, calls) {
  const { seed, rounds: _, ...settings } = plan
  const around = trips.filter(({ round }) => calls.some(({ trip }) => trip.round === round))
  const struck = faults.filter(({ at }) => at > around[0]?.start && at < around.at(-1).end)
  return [
    `FAULTS_SEED=${seed} breaks the rule: ${rule}`,
    inLine(settings),
    `Faults: ${struck.map(({ fault, at }) => `${fault} at ${at}`).join(', ')}`,
    ...calls.slice(0, 40).map(describe),
  ].join('\n  ')
}

function describe({ id, verb, operation, seen, outcome, trip: { calls: _, round: __, start, end, ...trip } }) {
  const over = seen ? ` over ${seen.outcome.content}` : ''
  return `${start} to ${end}: #${id} ${verb} ${operation.key}${over} ${inLine(outcome)} ${inLine(trip)}`
}
