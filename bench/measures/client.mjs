import { inWorkers } from '../support/in-workers.mjs'
import { figure, printTable, withSpread } from '../support/report.mjs'
import { bestOf, median, ratios } from '../support/rounds.mjs'

const PEERS = ['memjs', 'memcache-client', 'memcache']
const LOADS = {
  '100 B, 100 at once': [100, 100],
  '100 KB, 20 at once': [102_400, 20],
  '100 B, one at a time': [100, 1],
}

export default async function client({ rounds }) {
  const names = ['dogpile', 'dogpile, text', ...PEERS]
  const rows = names.map((name) => [name])
  for (const [bytes, atOnce] of Object.values(LOADS)) {
    const samples = await inWorkers('client', names, { rounds, bytes }, (call) => call('gets', atOnce))
    const best = bestOf(samples, PEERS)
    for (const row of rows) row.push(figure(median(samples[row[0]])), withSpread(ratios(samples[row[0]], best), 2))
  }
  printTable('Gets a second', ['', ...Object.keys(LOADS).flatMap((load) => [load, 'of the best peer'])], rows)
}
