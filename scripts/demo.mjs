// The same herd against a fleet of example apps, with the cache off and on.
import { parseArgs } from 'node:util'
import { fireHerd } from '../example-app/dist/herd.js'
import { startExample } from './example.mjs'
import { startMemcached } from './memcached.mjs'

const USAGE = 'Usage: npm run demo -- [--processes 1..8] [--requests 1..500, to each process]'

function readArguments() {
  const options = { processes: { type: 'string', default: '4' }, requests: { type: 'string', default: '250' } }
  const { values } = parseArgs({ options })
  const count = (name, most) => {
    if (/^[1-9]\d*$/.test(values[name]) && Number(values[name]) <= most) return Number(values[name])
    throw new Error(`--${name} takes a whole number from 1 to ${most}, not "${values[name]}"\n${USAGE}`)
  }
  return { processes: count('processes', 8), requests: count('requests', 500) }
}

async function queriesOf(fleet) {
  const states = await Promise.all(fleet.map((app) => app.state()))
  return states.reduce((sum, { queries }) => sum + queries, 0)
}

/** One column of the table. The report's handler makes one query, so queries count its runs. */
async function measure(fleet, path, requests) {
  const before = await queriesOf(fleet)
  const answers = await fireHerd({ ports: fleet.map(({ port }) => port), path, size: requests })
  const times = answers.map(({ milliseconds }) => milliseconds).sort((a, b) => a - b)
  const latency = (share) => `${Math.round(times[Math.ceil(times.length * share) - 1])} ms`
  const count = (outcome) => answers.filter((answer) => answer.outcome === outcome).length
  return {
    'handler runs': (await queriesOf(fleet)) - before,
    'waited for it': count('waited'),
    'served fresh': count('fresh'),
    'served stale': count('stale'),
    failed: count('failed'),
    'median latency': latency(0.5),
    'p99 latency': latency(0.99),
    slowest: latency(1),
  }
}

function table(columns) {
  const line = (label, cells) => label.padEnd(16) + cells.map((cell) => String(cell).padStart(14)).join('')
  const results = Object.values(columns)
  const cellsOf = (label) => results.map((result) => result[label])
  return [line('', Object.keys(columns)), ...Object.keys(results[0]).map((label) => line(label, cellsOf(label)))]
}

async function main() {
  const { processes, requests } = readArguments()
  const memcached = await startMemcached()
  const env = { MEMCACHED_SERVERS: memcached.address }
  const fleet = await Promise.all(Array.from({ length: processes }, () => startExample(env)))
  console.log(`Processes of the example shop, on one memcached: ${processes}`)
  console.log(`Requests for its slow report, all at once, over HTTP: ${processes * requests}`)
  console.log('The report is one query of 300 ms, and each process has ten database connections.\n')

  const columns = {}
  columns['no cache'] = await measure(fleet, '/report/uncached', requests)
  columns['cache, cold'] = await measure(fleet, '/report', requests)
  columns['cache, fresh'] = await measure(fleet, '/report', requests)
  await fleet[0].post('/controls/invalidate', { soft: true })
  columns['cache, stale'] = await measure(fleet, '/report', requests)
  console.log(table(columns).join('\n'))
  console.log('\nThis one machine runs the herd and the fleet, so every latency includes a wait for its processors.')
  await Promise.all([...fleet, memcached].map((each) => each.stop()))
}

main().catch((error) => {
  console.error(error.message)
  process.exit(1)
})
