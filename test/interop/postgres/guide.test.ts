/** The guide's shop, on a primary and a streaming replica. */
import pg from 'pg'
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest'
import { startPostgres } from '../../../scripts/postgres.mjs'
import { runExample } from '../../docs/examples'
import { bareApp } from '../../http/app'
import { useMemcached } from '../../support/stores'
import { until } from '../../support/until'

const memcached = useMemcached()
const servers = []
let primary
let replica

beforeAll(async () => {
  servers.push(await startPostgres())
  servers.push(await startPostgres({ primary: servers[0] }))
  ;[primary, replica] = servers.map(({ url }) => new pg.Pool({ connectionString: url }))
  await primary.query('create table products (tenant text, id int, price int)')
})

// Each test begins with a replica that has these rows, and gets nothing that comes after them.
beforeEach(async () => {
  await replica.query('select pg_wal_replay_resume()')
  await primary.query("delete from products; insert into products values ('ann', 1, 100), ('bob', 1, 900)")
  const [{ lsn }] = (await primary.query('select pg_current_wal_lsn() as lsn')).rows
  await until(async () => (await replica.query('select pg_last_wal_replay_lsn() >= $1 as is', [lsn])).rows[0].is)
  await replica.query('select pg_wal_replay_pause()')
  await until(async () => (await replica.query('select pg_get_wal_replay_pause_state() as is')).rows[0].is === 'paused')
})

afterAll(async () => {
  await Promise.all([primary?.end(), replica?.end()])
  for (const server of servers.reverse()) await server.remove()
})

/** `plant` may change each route's `config.cache`. */
async function shopBuilder(pools, plant = () => {}) {
  const given = { ...pools, auth: async () => {}, tenantOf: ({ headers }) => headers.authorization.slice(7) }
  const fastify = () => bareApp().addHook('onRoute', ({ config }) => config?.cache && plant(config.cache))
  return (await runExample('docs/guide.md', 'The shop', given, { fastify })).buildShop
}

const as = (tenant) => ({ authorization: `Bearer ${tenant}` })

async function pricesOf(app, tenant) {
  const get = async (url) => (await app.inject({ url, headers: as(tenant) })).json()
  return [(await get('/products/1')).price, (await get('/products'))[0].price]
}

test.each([
  ['one statement', { method: 'PUT', url: '/products/1', body: { price: 50 } }],
  ['a transaction', { method: 'POST', url: '/sale' }],
])('another process shows a write of %s at once, and only to its tenant', async (_, write) => {
  const [buildShop, options] = [await shopBuilder({ primary, replica }), memcached.options()]
  const [writer, reader] = [await buildShop(options), await buildShop(options)]
  expect([...(await pricesOf(reader, 'ann')), ...(await pricesOf(reader, 'bob'))]).toEqual([100, 100, 900, 900])
  expect((await writer.inject({ ...write, headers: as('ann') })).statusCode).toBeLessThan(300)
  expect([...(await pricesOf(reader, 'ann')), ...(await pricesOf(reader, 'bob'))]).toEqual([50, 50, 900, 900])
  expect(reader.smartCache.stats()).toMatchObject({ generations: 6, hits: 2 })
  expect((await replica.query("select price from products where tenant = 'ann'")).rows).toEqual([{ price: 100 }])
  expect((await reader.inject({ url: '/products/2', headers: as('ann') })).statusCode).toBe(404)
})

async function runItsTest(plant) {
  const buildShop = await shopBuilder({ primary, replica: primary }, plant)
  const tests = []
  const modules = { 'node:test': { test: (_, run) => tests.push(run) } }
  await runExample('docs/guide.md', 'Finding a missing invalidation', { buildShop }, modules)
  expect(tests).toHaveLength(1)
  await tests[0]()
}

test("the guide's test passes on the shop", () => runItsTest())

test.each([
  ['tags', { name: '/products', route: '/products', url: '/products', path: '[0].price' }],
  ['keys', { name: '/products/:id', key: ['product', 'ann', '1'], path: 'price' }],
])('and fails where the write leaves out its %s', async (part, mismatch) => {
  const leaveOut = (cache) => {
    const { invalidates } = cache
    if (invalidates) cache.invalidates = (request) => ({ ...invalidates(request), [part]: [] })
  }
  const { actual } = await runItsTest(leaveOut).catch((error) => error)
  expect(actual).toEqual([{ ...mismatch, age: expect.any(Number) }])
})
