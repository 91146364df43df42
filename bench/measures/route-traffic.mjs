import { CEILING, lineUp, startApp, TRAFFIC } from '../support/contenders.mjs'
import { freeSource } from '../support/data.mjs'
import { expectItem } from '../support/http.mjs'
import { MIXES, streamOf } from '../support/mixes.mjs'
import { printMixes } from '../support/report.mjs'
import { takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'
import { startStores } from '../support/servers.mjs'
import { saveCalls, wrkOn } from '../support/wrk.mjs'

/** Rounds are counted in calls. In equal time a slower contender would get less far, and so meet more misses. */
const ROUND = 20_000
const CHECKED_URLS = 20

function play(mix, { rounds, all }) {
  return scope(async (own) => {
    const stores = await startStores(own)
    const calls = await own(saveCalls(streamOf(mix)(1.25 * ROUND * (rounds + 2))))
    const source = freeSource(mix.bytes)
    const loads = {}
    // BentoCache leads only for values.
    const names = lineUp([...TRAFFIC, CEILING], all).filter((name) => all || !name.startsWith('BentoCache'))
    for (const contender of names) {
      const { port } = await startApp(own, contender, { ...stores, bytes: mix.bytes, isFree: true })
      loads[contender] = wrkOn(port, calls, {}, ROUND)
      // With the round that `takeTurns` gives each first, that is 40,000 calls to warm up.
      await loads[contender]()
      for (let id = 0; id < CHECKED_URLS; id++) await expectItem(port, id, JSON.stringify(source(String(id))))
    }
    return takeTurns(loads, rounds)
  })
}

export default async function routeTraffic(options) {
  const byMix = {}
  for (const [name, mix] of Object.entries(MIXES)) byMix[name] = await play(mix, options)
  printMixes('Routes under production-shaped traffic: requests a second, and their share of the best peer', byMix)
  printMixes('The same, as a share of a ready Buffer', byMix, [CEILING])
}
