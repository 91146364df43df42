import { inWorkers } from '../support/in-workers.mjs'
import { printTable, withSpread } from '../support/report.mjs'

const SIZES = { '100 B': 100, '100 KB': 102_400 }
const execArgv = ['--expose-gc', '--min-semi-space-size=64', '--max-semi-space-size=64']

export default async function allocation({ rounds }) {
  const names = ['dogpile', 'dogpile, getInto', 'memjs']
  const rows = names.map((name) => [name])
  // The gets before each weighing see to it that the code is compiled.
  const weigh = (call) => call('gets', 1).then(() => call('bytesPerGet'))
  for (const bytes of Object.values(SIZES)) {
    const samples = await inWorkers('client', names, { rounds, bytes, execArgv }, weigh)
    for (const row of rows) row.push(withSpread(samples[row[0]]))
  }
  printTable('Bytes allocated per get, on the heap and in buffers', ['', ...Object.keys(SIZES)], rows)
}
