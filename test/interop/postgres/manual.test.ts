/** The reference's code for databases, tenants and a move between stores. */
import postgres from '@fastify/postgres'
import { describe, expect, test, vi } from 'vitest'
import dogpile from '../../../src/plugin'
import { runExample } from '../../docs/examples'
import { sourceOf } from '../../fleet/support/source'
import { routesFor, WAYS } from '../../fleet/support/ways'
import { bareApp } from '../../http/app'
import { fail, manualGenerator, startApp, startJob, unreachable, useMemcached } from '../../support/stores'
import { gate, until } from '../../support/until'
import { ownRedis, redisFor } from '../redis/support/servers'
import { usePostgres } from './servers'

const db = usePostgres()
const memcached = useMemcached()
const load = async (from) => (await from.query("select price from products where id = '0'")).rows[0].price
const priceIn = (app, from = db.primary) => app.smartGet(['price', '0'], '1h', () => load(from))

/** The examples name no namespace, and a busy machine must not pass for an outage. */
const plugin = Object.assign((app, options) => dogpile(app, { ...options, ...memcached.options() }), dogpile)
const run = (heading, app, page = 'reference/recipes') =>
  runExample(`docs/${page}.md`, heading, { app, dogpile: plugin, servers: memcached.options().servers, ...db })

test.each(['A transaction with pg', 'A transaction with Kysely'])(
  '%s: a read before the commit leaves no old row',
  async (heading) => {
    const [app, invalidated, commit] = [await startApp(memcached.options()), gate(), gate()]
    const slowToCommit = (key) => app.smartCache.delete(key).then(() => invalidated.open() ?? commit.promise)
    const { setPrice } = await run(heading, { smartCache: { ...app.smartCache, delete: slowToCommit } })
    const writing = setPrice('0', 200)
    await invalidated.promise
    expect(await priceIn(app)).toBe(100)
    commit.open()
    await writing
    expect(await priceIn(app)).toBe(200)
  },
)

test('a transaction that fails is rolled back, and shares nothing', async () => {
  const app = await startApp(memcached.options())
  const { transact } = await run('A transaction with pg', app)
  const failing = transact(async (client) => {
    await client.query('update products set price = 1')
    expect(await priceIn(app, client)).toBe(1)
    fail()
  })
  await expect(failing).rejects.toThrow('It failed')
  expect([await priceIn(app), db.primary.totalCount - db.primary.idleCount]).toEqual([100, 0])
})

test('invalidates applies after the commit of @fastify/postgres', async () => {
  const app = await startApp(memcached.options())
  await app.register(postgres, { connectionString: db.urls[0] })
  const options = {
    pg: { transact: true },
    config: { cache: { invalidates: { keys: [['price', '0']] } } },
    onSend: async () => void (await priceIn(app)),
  }
  app.put('/', options, async ({ pg }) => (await pg.query('update products set price = 200')).rowCount)
  await app.inject({ method: 'PUT', url: '/' })
  expect([app.smartCache.stats().generations, await priceIn(app)]).toEqual([1, 200])
})

test('the pool: transactions go on while every slot is taken', async () => {
  const [app, slow] = [bareApp(), manualGenerator()]
  await app.register(plugin, { maxGenerations: 8 })
  const { transact } = await run('A transaction with pg', app)
  const cold = Array.from({ length: 20 }, (_, key) => app.smartGet(key, slow))
  await until(() => slow.runs.length === 8 && app.smartCache.stats().queued === 12)
  const prices = await Promise.all(cold.map(() => transact((client) => priceIn(app, client))))
  expect([prices, slow.runs.length]).toEqual([Array(20).fill(100), 8])
  for (const index of cold.keys()) (await slow.run(index)).open()
  await Promise.all(cold)
})

test('each of 200 tenants has its own entries, and its own clear', async () => {
  const app = bareApp()
  const { cacheOf } = await run('A cache for each tenant', app)
  const tenants = Array.from({ length: 200 }, (_, index) => `tenant ${index}`)
  const read = (make) =>
    Promise.all(tenants.map(async (each) => (await cacheOf(each)).smartGet('price', () => make(each))))
  expect([await read(String), await read(unreachable)]).toEqual([tenants, tenants])
  await (await cacheOf(tenants[0])).smartCache.clear()
  expect([await read(() => 'anew'), app.warnings()]).toEqual([tenants.with(0, 'anew'), []])
})

describe('in a move from memcached to Redis', () => {
  test("each side honours the other's invalidations, of every kind", async () => {
    const { forwardInvalidations } = await run('A move between stores', undefined, 'reference/deploys')
    const [{ port }, onMemcached, source] = [await ownRedis(), memcached.options(), sourceOf('first')]
    const onRedis = { redis: await redisFor({ port }), namespace: onMemcached.namespace }
    async function start(own, other) {
      const app = await startApp(own)
      forwardInvalidations(app.smartCache, (await startJob(other)).smartCache)
      routesFor(source)(app)
      return app
    }
    const apps = [await start(onMemcached, onRedis), await start(onRedis, onMemcached)]
    const set = {
      ...WAYS[0],
      name: 'set',
      invalidate: (cache) => cache.set('price', source.value, { tags: ['prices'] }),
    }
    for (const way of [...WAYS, set]) {
      for (const [side, writer] of apps.entries()) {
        for (const app of apps) await way.read(app, source)
        source.value = `after ${way.name} on side ${side}`
        await way.invalidate(writer.smartCache)
        await vi.waitFor(async () => expect(await way.read(apps[1 - side], source)).toBe(source.value), 5000)
      }
    }
  })
})
