import { expect, test } from 'vitest'
import { clientFor, ownMemcached } from '../../memcached/support/clients'
import { catchWarnings } from '../../support/warnings'
import { History } from './history'
import { drawPlan, WHICH_SERVER } from './plan'
import { report } from './report'
import { RULES } from './rules'

/* FAULTS_RUNS=1000 runs so many histories, from FAULTS_SEED on if that is set. FAULTS_SEED alone replays one. */
const { FAULTS_SEED, FAULTS_RUNS } = process.env
const firstSeed = Number(FAULTS_SEED ?? 1)
const runs = Number(FAULTS_RUNS ?? (FAULTS_SEED ? 1 : 160))
/** Histories mostly wait, so they run side by side. */
const AT_ONCE = 40

const seeds = Array.from({ length: runs }, (_, index) => firstSeed + index)
const batches = Array.from({ length: Math.ceil(runs / AT_ONCE) }, (_, index) =>
  seeds.slice(index * AT_ONCE, (index + 1) * AT_ONCE),
)

async function numberedMemcached(number) {
  // An eviction would look like a lost write.
  const memcached = await ownMemcached({ args: ['-m', '512', '-M'] })
  await clientFor({ servers: memcached.address }).set(WHICH_SERVER, String(number))
  return memcached
}

test.for(batches.map((batch) => [batch[0], batch.at(-1), batch]))(
  'a memcached shard keeps its rules through the faults of seeds %i to %i',
  { timeout: 60_000 },
  async ([, , batch]) => {
    // A server that fails from the start is taken for a wrong setting.
    catchWarnings()
    const memcacheds = await Promise.all([1, 2].map(numberedMemcached))
    const histories = await Promise.all(batch.map((seed) => new History(drawPlan(seed)).run(memcacheds)))
    const breaches = new Map()
    const applied = new Set()
    for (const history of histories) {
      for (const [rule, check] of Object.entries(RULES)) {
        check(history, (holds, calls) => {
          applied.add(rule)
          if (!holds && !breaches.has(rule)) breaches.set(rule, report(history, rule, calls))
        })
      }
    }
    expect(breaches.size, [...breaches.values(), ''].join('\n\n')).toBe(0)
    // A rule whose conditions are never met proves nothing. Only a short run may miss them.
    if (batch.length === AT_ONCE) expect([...applied].sort()).toEqual(Object.keys(RULES).sort())
  },
)
