import { CEILING } from '../support/contenders.mjs'
import { printRates } from '../support/report.mjs'
import { withRestarts } from '../support/rounds.mjs'
import { routeHits } from '../support/route-hits.mjs'

export default async function uncached({ rounds }) {
  const apps = { without: { contender: CEILING }, with: { contender: CEILING, withPlugin: true } }
  // A difference of two in a hundred takes more rounds to see.
  const samples = await withRestarts(3 * rounds, (rounds) => routeHits(apps, { rounds, bytes: 1024 }))
  printRates(
    'A route with no cache config, without and with the plugin',
    ['requests/s', 'ratio'],
    samples,
    samples.without,
  )
}
