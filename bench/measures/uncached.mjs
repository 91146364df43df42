import { CEILING } from '../support/contenders.mjs'
import { printRates } from '../support/report.mjs'
import { routeHits } from '../support/route-hits.mjs'

export default async function uncached({ rounds }) {
  const apps = { without: { contender: CEILING }, with: { contender: CEILING, withPlugin: true } }
  const samples = { without: [], with: [] }
  // Two processes of the same code differ by more than what is looked for, so each few rounds get new ones.
  for (let pair = 0; pair < rounds; pair++) {
    const more = await routeHits(apps, { rounds: 4, bytes: 1024 })
    for (const name in samples) samples[name].push(...more[name])
  }
  printRates(
    'A route with no cache config, without and with the plugin',
    ['requests/s', 'ratio'],
    samples,
    samples.without,
  )
}
