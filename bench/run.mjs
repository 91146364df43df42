// Runs the measures that are named, or else the README's, and prints their tables. `--all` adds the other measures, but
// for the slow one of memory, and every contender.
import { cpus } from 'node:os'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { install } from '../scripts/install.mjs'
import { which } from '../scripts/which.mjs'

const BY_WRK = ['routes', 'gzip', 'uncached', 'many-urls', 'route-traffic']
/** The figures of the README, and what they cost Redis. */
const SHORT = ['traffic', 'database', 'route-traffic', 'values', 'routes', 'redis-cpu', 'herd', 'cold-start']
const LONG = [
  ...SHORT,
  'gzip',
  'uncached',
  'many-urls',
  'nesting',
  'full',
  'client',
  'allocation',
  'scaling',
  'operations',
]
const KNOWN = [...LONG, 'memory']
const USAGE = `Usage: npm run bench -- [${KNOWN.join(' | ')}]... [--all] [--rounds 1..99] [--chart file.svg]`

function readArguments() {
  const options = { all: { type: 'boolean', default: false }, rounds: { type: 'string' }, chart: { type: 'string' } }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  const { all, rounds = all ? '20' : '6', chart } = values
  if (!/^[1-9]\d?$/.test(rounds) || positionals.some((name) => !KNOWN.includes(name))) throw new Error(USAGE)
  if (chart && !all) throw new Error(`--chart draws every contender, so it needs --all.\n${USAGE}`)
  const measures = positionals.length > 0 ? positionals : all ? LONG : SHORT
  return { measures, all, rounds: Number(rounds), chart }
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
  if (measures === SHORT) console.log('This takes about twelve minutes. --all adds the other measures and contenders.')
  if (measures === LONG) console.log('All the measures take about an hour. Name some, or give fewer --rounds.')
  for (const name of measures) await (await import(`./measures/${name}.mjs`)).default(options)
}

main().catch((error) => {
  console.error(error.message)
  process.exit(1)
})
