/** Hooks that take a connection for a request, and give it back, on a cached route. */
import postgres from '@fastify/postgres'
import pg from 'pg'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { startPostgres } from '../../../scripts/postgres.mjs'
import dogpile from '../../../src/plugin'
import { ask, bareApp, listen, open } from '../../http/app'
import { gate, until } from '../../support/until'

let server
let observer
beforeAll(async () => {
  server = await startPostgres()
  observer = new pg.Pool({ connectionString: server.url })
  await observer.query(`
    create table accounts (name text, balance int);
    create table orders (owner text, item text);
    insert into orders values ('ann', 'apples'), ('bob', 'beer');
    create role ann; create role bob; grant select on orders to ann, bob;
    alter table orders enable row level security;
    create policy own on orders using (owner = current_user)`)
})
afterAll(async () => {
  await observer.end()
  await server.remove()
})

describe.each(['before', 'after'])('with @fastify/postgres registered %s us', (order) => {
  async function appWith(max) {
    const app = bareApp()
    const plugins = [
      [postgres, { connectionString: server.url, max }],
      [dogpile, { servers: 'memory' }],
    ]
    for (const plugin of order === 'before' ? plugins : plugins.reverse()) await app.register(...plugin)
    return app
  }
  const transacting = (cache) => ({ pg: { transact: true }, config: { cache: cache && { ttl: 60, ...cache } } })
  const isIdle = ({ pool }) => pool.idleCount === pool.totalCount

  test.each([
    ['a cold key', false],
    ['a stored response without a body', true],
  ])('clients that leave during a slow onRequest hook, on %s, leave the pool whole', async (_, isWarm) => {
    const app = await appWith(3)
    let [waiting, begun] = [0, 0]
    const onRequest = async ({ headers, raw }) => {
      if (headers.slow && ++waiting) await until(() => raw.socket.destroyed)
    }
    app.get('/:id', { ...transacting({}), onRequest }, async (request, reply) => {
      await request.pg.query('select 1')
      return reply.code(204).send()
    })
    const origin = await listen(app)
    if (isWarm) for (const id of [0, 1, 2]) await ask(origin, `/${id}`)
    app.pg.pool.on('acquire', () => begun++)
    const clients = [0, 1, 2].map((id) => open(origin, `/${id}`, { headers: { slow: 'yes' } }))
    await until(() => waiting === 3)
    for (const client of clients) client.leave()
    await until(() => begun === 3 && isIdle(app.pg))
    expect((await ask(origin, '/next')).statusCode).toBe(204)
  })

  test("a page that is renewed in the background does not commit another user's half-done transfer", async () => {
    await observer.query("truncate accounts; insert into accounts values ('ann', 100), ('bob', 0)")
    const total = async () => Number((await observer.query('select sum(balance) from accounts')).rows[0].sum)
    const app = await appWith(2)
    const [slowPage, halfDone, secondHalf] = [gate(), gate(), gate()]
    let runs = 0
    app.get('/report', transacting({ background: true }), async (request) => {
      if (++runs === 2) await slowPage.promise
      return `run ${runs} of ${(await request.pg.query('select count(*) from accounts')).rows[0].count}`
    })
    app.post('/transfer', transacting(), async (request) => {
      await request.pg.query("update accounts set balance = balance - 30 where name = 'ann'")
      halfDone.open()
      await secondHalf.promise
      throw new Error('The second half failed')
    })
    await app.inject('/report')
    await app.smartCache.purge('/report', { soft: true })
    expect((await app.inject('/report')).body).toBe('run 1 of 2')
    await until(() => runs === 2)
    const transfer = app.inject({ method: 'POST', url: '/transfer' }).then()
    await halfDone.promise
    slowPage.open()
    await until(() => app.smartCache.stats().generations === 2)
    const midway = await total()
    secondHalf.open()

    expect([(await transfer).statusCode, midway, await total()]).toEqual([500, 100, 100])
    expect((await app.inject('/report')).body).toBe('run 2 of 2')
    await until(() => isIdle(app.pg))
  })

  test("a user's page that is renewed in the background is read with that user's role", async () => {
    const app = await appWith(2)
    const [slowPage, bobHasRole, bobEnds] = [gate(), gate(), gate()]
    let runs = 0
    app.addHook('preHandler', async (request) => {
      request.db = await app.pg.connect()
      await request.db.query(`set role ${request.headers.authorization}`)
    })
    app.addHook('onResponse', async ({ db }) => db.release())
    const cache = { ttl: 60, background: true, user: ({ headers }) => headers.authorization }
    app.get('/orders', { config: { cache } }, async ({ db }) => {
      if (++runs === 2) await slowPage.promise
      return `${(await db.query('select item from orders')).rows.map(({ item }) => item)} ${runs}`
    })
    app.get('/other', async () => bobHasRole.open() ?? bobEnds.promise)
    const as = (authorization, url) => app.inject({ url, headers: { authorization } }).then(({ body }) => body)

    await as('ann', '/orders')
    await app.smartCache.purge('/orders', { soft: true })
    expect(await as('ann', '/orders')).toBe('apples 1')
    await until(() => runs === 2)
    const bob = as('bob', '/other')
    await bobHasRole.promise
    slowPage.open()
    await until(() => app.smartCache.stats().generations === 2)
    bobEnds.open('done')
    await bob

    expect(await as('ann', '/orders')).toBe('apples 2')
    await until(() => isIdle(app.pg))
  })
})
