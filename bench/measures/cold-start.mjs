import { SHARED_PEERS } from '../support/contenders.mjs'
import { printTable, withSpread } from '../support/report.mjs'
import { quantile, takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'
import { startStores } from '../support/servers.mjs'
import { startWorker } from '../support/worker.mjs'

const PROCESSES = 4
const LIMIT = { maxGenerations: 3 }
const ROWS = {
  dogpile: { contender: 'dogpile' },
  'dogpile, maxGenerations: 3': { contender: 'dogpile', plugin: LIMIT },
  ...Object.fromEntries(SHARED_PEERS.map((contender) => [contender, { contender }])),
  'dogpile, after a soft clear': { contender: 'dogpile', isCleared: true },
  'dogpile, after a soft clear, maxGenerations: 3': { contender: 'dogpile', plugin: LIMIT, isCleared: true },
}

export default function coldStart({ rounds, all }) {
  return scope(async (own) => {
    const stores = await startStores(own)
    const source = await own(startWorker('source', {}))
    const port = await source.call('port')
    let starts = 0
    const turns = {}
    for (const [label, { isCleared, ...row }] of Object.entries(ROWS)) {
      if (isCleared && !all) continue
      const start = (_, index) => own(startWorker('cold-start', { ...row, ...stores, port, seed: index + 1 }))
      const fleet = await Promise.all(Array.from({ length: PROCESSES }, start))
      const onAll = (...call) => Promise.all(fleet.map((worker) => worker.call(...call)))
      turns[label] = async () => {
        // Keys of their own make the cache empty.
        const prefix = `${starts++}:`
        if (isCleared) await onAll('warm', prefix).then(() => fleet[0].call('softClear'))
        await source.call('drain')
        const played = await onAll('play', prefix)
        const errors = played.reduce((sum, each) => sum + each.errors, 0)
        return {
          ...(await source.call('drain')),
          errors,
          p99: quantile(
            played.flatMap((each) => each.latencies),
            0.99,
          ),
        }
      }
    }
    const samples = await takeTurns(turns, Math.ceil(rounds / 4))
    const fields = ['peak', 'queries', 'p99', 'errors']
    printTable(
      'A cold start: four processes, 12,000 calls in 3 s, and a source with ten connections',
      ['', "the source's peak concurrency", 'queries', "callers' p99, ms", 'errors'],
      Object.entries(samples).map(([label, results]) => [
        label,
        ...fields.map((field) => withSpread(results.map((each) => each[field]))),
      ]),
    )
  })
}
