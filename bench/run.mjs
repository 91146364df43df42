// Runs the measures that are named, or all but the slow one of memory, and prints a table for each.
import { cpus } from 'node:os'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { install } from '../scripts/install.mjs'
import { which } from '../scripts/which.mjs'

const BY_WRK = ['routes', 'gzip', 'uncached', 'many-urls', 'route-traffic']
const USUAL = [
  ...BY_WRK,
  'values',
  'traffic',
  'herd',
  'cold-start',
  'nesting',
  'full',
  'client',
  'allocation',
  'scaling',
  'operations',
  'redis-cpu',
]
const ALL = [...USUAL, 'memory']
const USAGE = `Usage: npm run bench -- [${ALL.join(' | ')}]... [--rounds 1..99] [--chart file.svg]`

function readArguments() {
  const options = { rounds: { type: 'string', default: '20' }, chart: { type: 'string' } }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  if (!/^[1-9]\d?$/.test(values.rounds) || positionals.some((name) => !ALL.includes(name))) throw new Error(USAGE)
  return { measures: positionals.length > 0 ? positionals : USUAL, rounds: Number(values.rounds), chart: values.chart }
}

async function main() {
  const { measures, ...options } = readArguments()
  // Debian keeps varnishd there.
  if (process.platform === 'linux') process.env.PATH += ':/usr/sbin'
  if (!which('wrk') && measures.some((name) => BY_WRK.includes(name))) {
    throw new Error(
      `${BY_WRK.join(', ')} need wrk on PATH: install it (apt-get install wrk), or name others.\n${USAGE}`,
    )
  }
  install(fileURLToPath(new URL('peers', import.meta.url)))

  console.log(`Node ${process.version} on ${cpus().length} × ${cpus()[0].model}.`)
  console.log('Each figure is the median of its rounds, with their middle half in brackets.')
  for (const program of ['redis-server', 'varnishd']) {
    if (!which(program)) console.log(`${program} is not on PATH, so the peers that need it are left out.`)
  }
  if (measures === USUAL) console.log('All the measures take over an hour. Name some, or give fewer --rounds.')
  for (const name of measures) await (await import(`./measures/${name}.mjs`)).default(options)
}

main().catch((error) => {
  console.error(error.message)
  process.exit(1)
})
