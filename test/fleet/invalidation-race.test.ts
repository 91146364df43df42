import { expect, test } from 'vitest'
import { clientFor, ownMemcached } from '../memcached/support/clients'
import { startFleet } from '../support/fleet'
import { ownServer } from './support/servers'

const EDITS = 60

/**
 * Callers read a row's version through the cache until it is the last. The database also holds `floor`, the latest
 * version whose invalidation has resolved: a call that begins after that must get no less.
 */
async function readUntilLast({ app, MemcachedClient, pause }, servers, last) {
  const database = new MemcachedClient({ servers, timeout: '10s' })
  const numberAt = async (key) => Number((await database.get(key)).value)
  const generate = async ({ addTags }) => {
    const version = await numberAt('version')
    await pause(version % 7)
    addTags('added')
    return version
  }
  const behind = []
  const caller = async () => {
    for (let floor = 0; floor < last; await pause(1)) {
      floor = await numberAt('floor')
      const version = await app.smartGet('row', { ttl: '1h', tags: ['declared'] }, generate)
      if (version < floor) behind.push({ version, floor })
    }
  }
  await Promise.all(Array.from({ length: 4 }, caller))
  return { behind, stats: app.smartCache.stats() }
}

function invalidate({ app: { smartCache } }, turn) {
  const ways = [
    () => smartCache.delete('row'),
    () => smartCache.invalidateTags('declared'),
    () => smartCache.invalidateTags('added'),
    () => smartCache.clear(),
  ]
  return ways[turn % ways.length]()
}

test.each([
  ['with room to spare', false],
  ['that evicts all the time', true],
])('promise 3, invalidation wins: no call gets an invalidated value in a race, on a server %s', async (_, evicts) => {
  const [server, { address }] = await Promise.all([ownServer(evicts ? 'evicts' : 'plenty'), ownMemcached()])
  const database = clientFor({ servers: address })
  const flood = server.flood()
  await Promise.all([database.set('version', '0'), database.set('floor', '0'), evicts && flood.pour()])
  const fleet = await startFleet(3, server.options())

  const results = fleet.runAll(readUntilLast, address, EDITS)
  for (let version = 1; version <= EDITS; version++) {
    await database.set('version', String(version))
    await fleet.nodes[version % 3].run(invalidate, version)
    await database.set('floor', String(version))
    if (evicts) await flood.pour(0.04)
    // With a pause the next edit meets local copies, and without one, generations in flight.
    if (version % 2) await fleet.runAll(({ pause }) => pause(20))
  }

  expect((await server.evictions()) > 0).toBe(evicts)
  const readers = await results
  expect(readers.flatMap(({ behind }) => behind)).toEqual([])
  expect(readers.some(({ stats }) => stats.hits > 0)).toBe(true)
})
