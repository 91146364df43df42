import { lineUp, TRAFFIC } from '../support/contenders.mjs'
import { inWorkers } from '../support/in-workers.mjs'
import { MIXES } from '../support/mixes.mjs'
import { printMixes } from '../support/report.mjs'

const STARTS = 2
/** In these rounds many misses are still a key's first. */
const FILLING = 5

export default async function traffic({ rounds, all }) {
  const names = lineUp(TRAFFIC, all)
  const [whole, filling] = [{}, {}]
  for (const [name, mix] of Object.entries(MIXES)) {
    const settings = { rounds: STARTS * rounds, roundsPerStart: rounds, mix }
    whole[name] = await inWorkers('traffic', names, settings, async (call) => (await call('round')).rate)
    const early = (samples) => samples.filter((_, round) => round % rounds < FILLING)
    filling[name] = Object.fromEntries(names.map((contender) => [contender, early(whole[name][contender])]))
  }
  printMixes('Values under production-shaped traffic: calls a second, and their share of the best peer', whole)
  if (all) printMixes(`The same, in only the first ${FILLING} rounds after a start`, filling)
}
