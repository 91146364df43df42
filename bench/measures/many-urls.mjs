import { CEILING, SHARED_PEERS } from '../support/contenders.mjs'
import { printRates } from '../support/report.mjs'
import { routeHits } from '../support/route-hits.mjs'

export default async function manyUrls({ rounds }) {
  const apps = Object.fromEntries([CEILING, 'dogpile', ...SHARED_PEERS].map((name) => [name, {}]))
  const samples = await routeHits(apps, { rounds, bytes: 1024, urls: 100_000 })
  const title = 'Hits of 1 KB on 100,000 URLs in turn, so that each local copy is evicted before its next use'
  printRates(title, ['hits/s', 'of the ceiling'], samples, samples[CEILING])
}
