import { beforeAll, expect, test } from 'vitest'
import { examine, explore, RULES } from './explore'
import { report } from './report'

/*
 * SIMULATION_RUNS=100000 runs so many histories, from SIMULATION_SEED on if that is set.
 * SIMULATION_SEED alone replays one.
 */
const { SIMULATION_SEED, SIMULATION_RUNS } = process.env
const USUAL_RUNS = 2000
const firstSeed = Number(SIMULATION_SEED ?? 1)
const runs = Number(SIMULATION_RUNS ?? (SIMULATION_SEED ? 1 : USUAL_RUNS))
/** A rule whose conditions are hardly ever met proves nothing. Only a short run may miss them. */
const leastCases = 20 * Math.floor(runs / USUAL_RUNS)

let findings

beforeAll(async () => {
  expect([firstSeed, runs], 'SIMULATION_SEED and SIMULATION_RUNS').toSatisfy((given) =>
    given.every((each) => Number.isInteger(each) && each > 0),
  )
  findings = await explore(firstSeed, runs)
  if (SIMULATION_RUNS)
    console.log(RULES.map((rule) => `${String(findings[rule].cases).padStart(9)} cases: ${rule}`).join('\n'))
}, 0)

test.for(RULES)('%s', async (rule) => {
  const { cases, seeds } = findings[rule]
  if (seeds.length > 0) expect.fail(`Failing seeds: ${seeds.slice(0, 20).join(', ')}\n${await report(seeds[0], rule)}`)
  expect(cases).toBeGreaterThanOrEqual(leastCases)
})

test('a seed replays its history exactly', async () => {
  const { history } = await examine(firstSeed)
  expect((await examine(firstSeed)).history).toEqual(history)
  expect((await examine(firstSeed + 1)).history).not.toEqual(history)
})
