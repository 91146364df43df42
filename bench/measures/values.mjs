import { lineUp, NODE_PEERS, OURS, SHARED_PEERS } from '../support/contenders.mjs'
import { inWorkers } from '../support/in-workers.mjs'
import { printRates } from '../support/report.mjs'
import { bestOf } from '../support/rounds.mjs'

export default async function values({ rounds, all }) {
  const names = [...Object.keys(OURS), ...lineUp(NODE_PEERS, all)]
  const samples = await inWorkers('values', names, { rounds, bytes: 1024 }, (call) => call('hits', 64))
  const headings = ['hits/s', 'of the best peer on a shared store']
  printRates('Hits on objects of 1 KB, 64 callers at once', headings, samples, bestOf(samples, SHARED_PEERS))
}
