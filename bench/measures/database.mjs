import pg from 'pg'
import { startPostgres } from '../../scripts/postgres.mjs'
import { lineUp, TRAFFIC } from '../support/contenders.mjs'
import { freeSource } from '../support/data.mjs'
import { KEYS, MIXES } from '../support/mixes.mjs'
import { printByMix, printMixes, withSpread } from '../support/report.mjs'
import { quantile, takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'
import { startStores } from '../support/servers.mjs'
import { startWorker } from '../support/worker.mjs'

const PROCESSES = 4
const CATEGORIES = 1000
/** With the one that `takeTurns` adds, that is 40,000 calls for each process. With fewer, V8 is still compiling. */
const WARM_UP_ROUNDS = 7

/** A product for each key. The bytes of its value come from its category, which keeps the tables small. */
async function createTables(url, { bytes }) {
  const client = new pg.Client(url)
  await client.connect()
  await client.query(`
    DROP TABLE IF EXISTS products, categories;
    CREATE TABLE categories (id int PRIMARY KEY, listing json);
    CREATE TABLE products (id int PRIMARY KEY, category int, sold int);
    INSERT INTO products SELECT id, id % ${CATEGORIES}, 0 FROM generate_series(0, ${KEYS - 1}) id`)
  await client.query(`INSERT INTO categories SELECT generate_series(0, ${CATEGORIES - 1}), $1`, [freeSource(bytes)('')])
  await client.query('VACUUM ANALYZE')
  await client.end()
}

async function roundOf(fleet) {
  const start = performance.now()
  const played = await Promise.all(fleet.map(({ call }) => call('round')))
  const seconds = (performance.now() - start) / 1000
  const latencies = (await Promise.all(fleet.map(({ call }) => call('latencies')))).flat()
  const queries = played.reduce((sum, each) => sum + each.queries, 0)
  return { rate: latencies.length / seconds, p99: quantile(latencies, 0.99), queries }
}

function play(url, mix, { rounds, all }) {
  return scope(async (own) => {
    await createTables(url, mix)
    const stores = await startStores(own)
    const turns = {}
    for (const contender of lineUp(TRAFFIC, all)) {
      const start = (_, index) => own(startWorker('database', { contender, ...stores, url, mix, seed: index + 1 }))
      const fleet = await Promise.all(Array.from({ length: PROCESSES }, start))
      turns[contender] = () => roundOf(fleet)
      for (let round = 0; round < WARM_UP_ROUNDS; round++) await turns[contender]()
    }
    return takeTurns(turns, rounds)
  })
}

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]))

export default function database(options) {
  return scope(async (own) => {
    const { url, remove } = await startPostgres({ settings: { max_connections: 200 } })
    await own({ stop: remove })
    const byMix = {}
    for (const [name, mix] of Object.entries(MIXES)) byMix[name] = await play(url, mix, options)
    const only = (field) =>
      mapValues(byMix, (samples) => mapValues(samples, (results) => results.map((result) => result[field])))
    printMixes('Four processes in front of PostgreSQL: calls a second, and their share of the best peer', only('rate'))
    printByMix("The callers' p99, ms", only('p99'), (samples, name) => withSpread(samples[name], 1))
    printByMix('Reads that reach the database in a round', only('queries'), (samples, name) =>
      withSpread(samples[name]),
    )
  })
}
