/** Two app processes on memcached, a primary and a replica. Each test shows the fault without the option, too. */
import { describe, expect, test } from 'vitest'
import { startFleet } from '../../support/fleet'
import { useMemcached } from '../../support/stores'
import { until } from '../../support/until'
import { IDS, usePostgres } from './servers'

const db = usePostgres()
const memcached = useMemcached()
const LAG = 2000
const SLACK = 2000

function routes({ app, state }) {
  state.load = async (from, id) => (await from.query('select price from products where id = $1', [id])).rows[0].price
  state.sourceFor = ({ recentlyInvalidated }) => (recentlyInvalidated && state.switches ? state.primary : state.replica)
  state.price = (id, from = state.primary) => app.smartGet(['price', id], '1h', () => state.load(from, id))
  state.transact = (isWrapped, work) => {
    const run = async () => {
      const client = await state.primary.connect()
      await client.query('begin isolation level repeatable read')
      await client.query((await work(client)) ?? 'commit').finally(() => client.release())
    }
    return isWrapped ? app.smartCache.transaction(run) : run()
  }
  app.get('/:id', { config: { cache: { ttl: '1h' } } }, ({ dogpile, params }) =>
    state.load(state.sourceFor(dogpile), params.id),
  )
  const invalidates = ({ params, url }) => ({ keys: [['price', params.id]], paths: [url] })
  app.put('/:id', { config: { cache: { invalidates } } }, async ({ params }) => {
    await state.primary.query('update products set price = 200 where id = $1', [params.id])
    return 'saved'
  })
}

async function startShop(options, switches = false) {
  const fleet = await startFleet(2, memcached.options(options), { routes })
  const connect = ({ state, load }, urls, switches) => {
    const [primary, replica] = urls.map((connectionString) => new (load('pg').Pool)({ connectionString, max: 10 }))
    Object.assign(state, { primary, replica, switches })
  }
  await fleet.runAll(connect, db.urls, switches)
  return fleet
}

const priceIn = (node) => node.run(({ state }) => state.price('0'))

describe('ten products are edited, and read through the replica', () => {
  const read = ({ app, state }, id) =>
    Promise.all([
      app.smartGet(['price', id], '1h', (context) => state.load(state.sourceFor(context), id)),
      app.inject(`/${id}`).then((response) => response.json()),
    ])

  /** `first` is what each showed at once after its edit. `now()` is what both processes show. */
  async function edit(options, switches) {
    const fleet = await startShop(options, switches)
    const [writer, reader] = fleet.nodes
    const now = async () => new Set((await Promise.all(IDS.map((id) => fleet.runAll(read, id)))).flat(2))
    expect(await now()).toEqual(new Set([100]))
    const first = []
    for (const id of IDS) {
      await writer.run(async ({ app }, id) => (await app.inject({ method: 'PUT', url: `/${id}` })).body, id)
      first.push(...(await reader.run(read, id)))
    }
    const over = Date.now() + LAG + SLACK
    return { first: new Set(first), now, windowOver: () => until(() => Date.now() > over) }
  }

  test('without replicaLag, the old price stays', async () => {
    const { now } = await edit()
    await db.caughtUp()
    expect(await now()).toContain(100)
  })

  test('with replicaLag, it is gone after the window', async () => {
    const { first, now, windowOver } = await edit({ defaults: { replicaLag: `${LAG}ms` } })
    expect(first).toContain(100)
    await windowOver()
    expect(await now()).toEqual(new Set([200]))
  })

  test('with recentlyInvalidated, it is never shown', async () => {
    const { first, now, windowOver } = await edit({ defaults: { replicaLag: `${LAG}ms` } }, true)
    expect([first, await now()]).toEqual([new Set([200]), new Set([200])])
    await windowOver()
    expect(await now()).toEqual(new Set([200]))
  })
})

describe.each([
  ['without transaction', false],
  ['with transaction', true],
])('%s', (_, isWrapped) => {
  test(`a read between an invalidation and its commit ${isWrapped ? 'leaves nothing' : 'leaves the old row'}`, async () => {
    const fleet = await startShop()
    const [writer, reader] = fleet.nodes
    const write = ({ app, state, report, gate }, isWrapped) =>
      state.transact(isWrapped, async (client) => {
        await client.query("update products set price = 200 where id = '0'")
        await app.smartCache.delete(['price', '0'])
        report('invalidated')
        await gate('commit')
      })
    const writing = writer.run(write, isWrapped)
    await fleet.reported('invalidated')
    expect(await priceIn(reader)).toBe(100)
    writer.open('commit')
    await writing
    expect([await priceIn(reader), await priceIn(writer)]).toEqual(isWrapped ? [200, 200] : [100, 100])
  })

  test(`a row that is rolled back reaches ${isWrapped ? 'nobody' : 'everyone'}`, async () => {
    const [writer, reader] = (await startShop()).nodes
    const write = ({ state }, isWrapped) =>
      state
        .transact(isWrapped, async (client) => {
          await client.query("update products set price = 1 where id = '0'")
          state.own = await state.price('0', client)
          return 'rollback'
        })
        .then(() => state.own)
    expect(await writer.run(write, isWrapped)).toBe(1)
    expect([await priceIn(reader), await priceIn(writer)]).toEqual(isWrapped ? [100, 100] : [1, 1])
  })

  test(`a row from an old snapshot reaches ${isWrapped ? 'nobody' : 'everyone'}`, async () => {
    const fleet = await startShop()
    const [writer, reader] = fleet.nodes
    const readLate = ({ state, report, gate }, isWrapped) =>
      state
        .transact(isWrapped, async (client) => {
          await state.load(client, '1')
          report('snapshot')
          await gate('read')
          state.own = await state.price('0', client)
        })
        .then(() => state.own)
    const reading = reader.run(readLate, isWrapped)
    await fleet.reported('snapshot')
    await writer.run(async ({ app }) => (await app.inject({ method: 'PUT', url: '/0' })).body)
    reader.open('read')
    expect(await reading).toBe(100)
    expect([await priceIn(reader), await priceIn(writer)]).toEqual(isWrapped ? [200, 200] : [100, 100])
  })
})

describe.each([
  ['maxGenerations: 8', { maxGenerations: 8 }, 20, 'a slot of maxGenerations'],
  ["one key's lock", {}, 1, 'a generation in'],
])('a pool of 10, %s, and 40 calls in each process, half from transactions', (_, options, keys, waitsFor) => {
  /** The transactions take the pool, the other calls take the slots and locks, and then the transactions read. */
  async function startCalls(isWrapped) {
    const fleet = await startShop(options)
    const calls = ({ app, state, report, gate }, isWrapped, keys, own) => {
      const read = (key, from) =>
        app.smartGet(key, '1h', () => {
          report('generating')
          return state.load(from, '0')
        })
      const keyOf = (side, index) => (keys === 1 ? 'price' : ['price', own, side, index])
      const twenty = (call) => Array.from({ length: 20 }, (_, index) => call(index))
      const inside = twenty((index) =>
        state.transact(isWrapped, async (client) => {
          report('connected')
          await gate('read')
          await read(keyOf('inside', index), client)
        }),
      )
      return Promise.all([...inside, ...twenty((index) => read(keyOf('outside', index), state.primary))])
    }
    const running = fleet.nodes.map((node, index) => node.run(calls, isWrapped, keys, index))
    await fleet.reported('connected', 20)
    await fleet.reported('generating', keys === 1 ? 1 : 16)
    fleet.open('read')
    return { fleet, running }
  }

  test('with transaction, all are answered, with no takeover and no log line', async () => {
    const { fleet, running } = await startCalls(true)
    for (const results of await Promise.all(running)) expect(results.slice(20)).toEqual(Array(20).fill(100))
    expect(await fleet.runAll(({ app }) => app.smartCache.stats().takeovers)).toEqual([0, 0])
    expect(fleet.reports('log')).toEqual([])
  })

  test('without, each process logs the key and the cause', async () => {
    const { fleet } = await startCalls(false)
    const logs = await fleet.reported('log', 2)
    expect(logs.map(({ node }) => node).sort()).toEqual([0, 1])
    for (const { detail } of logs) {
      expect([detail.key].flat()[0]).toBe('price')
      expect(detail.waitsFor).toContain(waitsFor)
      expect(detail.msg).toMatch(/database connection.*smartCache.transaction/)
    }
  })
})
