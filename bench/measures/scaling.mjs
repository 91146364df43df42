import { figure, printTable, withSpread } from '../support/report.mjs'
import { median, ratios, takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'
import { startRoomyMemcached } from '../support/servers.mjs'
import { startWorker } from '../support/worker.mjs'

const CASES = [
  ['waiters', 5000, 'Callers of one cold key'],
  ['bytes', 1_500_000, 'Bytes in a value, stored and then read by another app'],
  ['keys', 1000, 'Keys in a batch, stored and then read by another app'],
]

export default function scaling({ rounds }) {
  return scope(async (own) => {
    const memcached = (await own(startRoomyMemcached())).address
    const rows = []
    for (const [what, count, label] of CASES) {
      const { call } = await own(startWorker('scaling', { memcached }, ['--expose-gc']))
      const time = (times) => () => call('milliseconds', what, times * count)
      const { once, tenfold } = await takeTurns({ once: time(1), tenfold: time(10) }, rounds)
      rows.push([
        label,
        figure(count),
        figure(median(once)),
        figure(median(tenfold)),
        withSpread(ratios(tenfold, once), 1),
      ])
    }
    printTable('Ten times the work', ['', 'n', 'ms for n', 'ms for 10 n', 'ratio'], rows)
  })
}
