import { figure, printTable, withSpread } from '../support/report.mjs'
import { median, ratios, takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'
import { startRoomyMemcached } from '../support/servers.mjs'
import { startWorker } from '../support/worker.mjs'

const CASES = [
  ['waiters', 5000, 'Callers of one cold key'],
  ['bytes', 1_500_000, 'Bytes in a value, stored and then read by another app'],
  ['keys', 1000, 'Keys in a batch, stored and then read by another app'],
  ['addedTags', 1000, 'Keys in a batch that adds tags, while as many other tags are invalidated'],
  ['batchInBatch', 1000, 'Keys in a batch that loads a batch as large, with `nested`', { nested: true }],
  ['hotTag', 300, 'Invalidations of one tag in a row, with `nested`', { nested: true }],
  ['deletes', 6000, 'Deletes at once'],
]
const COSTS = ['cpu', 'bytes', 'memory']

export default async function scaling({ rounds }) {
  const rows = []
  for (const [what, count, label, options] of CASES) {
    const samples = await scope(async (own) => {
      const memcached = (await own(startRoomyMemcached())).address
      const { call } = await own(startWorker('scaling', { memcached, options }, ['--expose-gc']))
      const costs = (times) => () => call('costs', what, times * count)
      return takeTurns({ once: costs(1), tenfold: costs(10) }, rounds)
    })
    const of = (size, cost) => samples[size].map((sample) => sample[cost])
    const growth = COSTS.map((cost) => withSpread(ratios(of('tenfold', cost), of('once', cost)), 1))
    rows.push([label, figure(count), figure(median(of('once', 'cpu'))), ...growth])
  }
  printTable(
    'Ten times the work',
    ['', 'n', 'CPU ms for n', '× CPU', '× bytes on the wire', '× memory allocated'],
    rows,
  )
}
