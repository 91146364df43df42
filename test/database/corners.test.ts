/** What does not depend on the kind of store: wrong options, no cache, a store that is down or slow, and odd handlers. */
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { listen, open } from '../http/app'
import { freePort, startMemcached } from '../support/memcached'
import { fail, startApp, startJob, stopClock } from '../support/stores'
import { gate, until } from '../support/until'
import { ALL, all, shopOn } from './suites/invalidates'
import { isRecent, LAG, LAGGING } from './suites/replica-lag'
import { begin } from './suites/transaction'

const memoryApp = (options) => startApp({ servers: 'memory', ...options })
const failures = (app) => app.logs.filter(({ msg }) => msg.includes('after its write')).map(({ err }) => err.code)
const INVALID = { code: 'FST_DOGPILE_INVALID_OPTION' }

async function ownMemcached() {
  const server = await startMemcached()
  onTestFinished(() => server.stop())
  return server
}

describe('a wrong option is a clear error', () => {
  test.each([-1, 'soon', true, Number.NaN, Infinity])('replicaLag: %s', async (replicaLag) => {
    await expect(memoryApp({ defaults: { replicaLag } })).rejects.toThrow('defaults.replicaLag')
    await expect((await memoryApp()).smartGet('k', { replicaLag }, fail)).rejects.toThrow('replicaLag')
  })

  test.each([
    ['PUT', ['catalog'], 'invalidates'],
    ['PUT', { tag: ['catalog'] }, 'invalidates.tag'],
    ['PUT', { tags: 'catalog' }, 'invalidates.tags'],
    ['PUT', { keys: [['user', undefined]] }, 'invalidates.keys'],
    ['PUT', { paths: ['products'] }, 'invalidates.paths'],
    ['PUT', { soft: 'yes' }, 'invalidates.soft'],
    ['GET', ALL, 'POST, PUT, PATCH or DELETE'],
    ['OPTIONS', ALL, 'POST, PUT, PATCH or DELETE'],
    [['GET', 'PUT'], ALL, 'cache.ttl'],
  ])('%s with invalidates: %j', async (method, invalidates, message) => {
    const app = await memoryApp()
    expect(() => app.route({ method, url: '/', config: { cache: { invalidates } }, handler: fail })).toThrow(message)
  })

  test('a transaction takes a function, and checks its invalidations at once', async () => {
    const { smartCache } = await memoryApp()
    await expect(smartCache.transaction(Promise.resolve())).rejects.toMatchObject(INVALID)
    await smartCache.transaction(async () => {
      await expect(smartCache.delete(undefined)).rejects.toThrow(/key/)
      await expect(smartCache.invalidateTags([7])).rejects.toMatchObject(INVALID)
      await expect(smartCache.purge('products')).rejects.toThrow(/path/)
      await expect(smartCache.clear({ sotf: true })).rejects.toMatchObject(INVALID)
      await expect(smartCache.set('k', 1, 'soon')).rejects.toMatchObject(INVALID)
    })
  })

  test.each([
    ['throws', fail, 'old', 1],
    ['returns a wrong shape', () => ({ tag: 'catalog' }), 'old', 1],
    ['returns nothing', () => {}, 'old', 0],
    [
      'returns some bad items',
      () => Object.fromEntries(Object.entries(ALL).map(([name, list]) => [name, [undefined, ...list]])),
      'new',
      3,
    ],
  ])('a function for invalidates that %s fails no write', async (_, invalidates, expected, logged) => {
    const app = await memoryApp()
    const shop = shopOn(app, invalidates)
    await shop.read()
    shop.price = 'new'
    expect([(await shop.write()).body, await shop.read(), failures(app).length]).toEqual([
      'saved',
      all(expected),
      logged,
    ])
  })
})

describe('transaction', () => {
  test('it covers the work of a thenable that starts only when it is awaited', async () => {
    const app = await memoryApp()
    // biome-ignore lint/suspicious/noThenProperty: query builders are such objects
    const query = { then: (...callbacks) => app.smartGet('price', () => 'uncommitted').then(...callbacks) }
    expect(await app.smartCache.transaction(() => query)).toBe('uncommitted')
    expect(await app.smartCache.peek('price')).toBeUndefined()
  })

  test('a worker may start each of 30,000 from the one before', async () => {
    const [{ smartCache }, done] = [await startJob({ servers: 'memory' }), gate()]
    const step = (left) =>
      smartCache.transaction(() => void setImmediate(() => (left ? step(left - 1) : done.open()))).catch(done.fail)
    const other = await begin({ smartCache }, () => {})
    step(30_000)
    await expect(done.promise).resolves.toBeUndefined()
    await other.end()
  })

  test("a write that is injected in it leaves its route's invalidations to it", async () => {
    const app = await memoryApp()
    const shop = shopOn(app, ALL)
    await shop.read()
    shop.price = 'new'
    const opened = await begin(app, shop.write)
    expect(await shop.read()).toEqual(all('old'))
    await opened.end()
    expect(await shop.read()).toEqual(all('new'))
  })
})

describe('with a slow server', () => {
  /** Two servers, and a key on each. */
  async function startSplit() {
    const servers = [await ownMemcached(), await ownMemcached()]
    const app = await startApp({ servers: servers.map(({ address }) => address), client: { timeout: '20s' } })
    return { app, slow: servers[0] }
  }

  test('a transaction sends an invalidation only after those that were awaited before it', async () => {
    const { app: inner, slow } = await startSplit()
    const outer = await memoryApp()
    const page = (price) => outer.smartGet('page', () => price)
    await Promise.all([inner.smartGet('price', () => 'old'), page('old')])
    const opened = await begin(outer, () =>
      inner.smartCache.invalidateTags('prices').then(() => outer.smartCache.delete('page')),
    )
    await slow.freeze()
    const ending = opened.end()
    for (let count = 0; count < 5; count++) await page('rebuilt from the old price')
    await slow.thaw()
    await ending
    expect(await page('new')).toBe('new')
  })

  test('a handler that answers, and makes its change while the invalidation is under way, gets another', async () => {
    const { app, slow } = await startSplit()
    const [invalidates, saved] = [vi.fn(() => ALL), gate()]
    const shop = shopOn(app, invalidates, async (_, reply) => {
      reply.code(202).send()
      await saved.promise
    })
    await shop.read()
    await slow.freeze()
    const writing = shop.write().then()
    await until(() => invalidates.mock.calls.length)
    await new Promise(setImmediate)
    saved.open()
    await slow.thaw()
    await writing
    expect(invalidates).toHaveBeenCalledTimes(2)
  })
})

describe('invalidates', () => {
  test.each([
    ['returns a value', async () => 'saved'],
    ['returns the reply', async (_, reply) => reply.send('saved')],
    ['sends and returns', async (_, reply) => void reply.send('saved')],
    ['sends later', (_, reply) => void setImmediate(() => reply.send('saved'))],
    ['hijacks', (_, reply) => void reply.hijack().raw.end('saved')],
  ])('it applies once for a handler that %s', async (_, handler) => {
    const [app, invalidates] = [await memoryApp(), vi.fn(() => ALL)]
    const shop = shopOn(app, invalidates, handler)
    expect(await (await fetch(`${await listen(app)}/products/7`, { method: 'PUT' })).text()).toBe('saved')
    await until(() => invalidates.mock.calls.length)
    await shop.read()
    expect(invalidates).toHaveBeenCalledTimes(1)
  })

  describe.each([
    ['returns a value', () => 'saved'],
    ['returns the reply', (reply) => reply.send('saved')],
    ['returns nothing', () => {}],
  ])('it follows the change of a handler that %s', (_, answer) => {
    test.each(['its client has left', 'handlerTimeout'])('after %s', async (cause) => {
      const [app, started, saving, heard] = [await memoryApp(), gate(), gate(), vi.fn()]
      const handler = async (_, reply) => {
        started.open()
        await saving.promise
        shop.price = 'new'
        return answer(reply)
      }
      const shop = shopOn(app, ALL, handler, cause === 'handlerTimeout' ? { handlerTimeout: 20 } : {})
      app.smartCache.on('invalidation', heard)
      const client = open(await listen(app), '/products/7', { method: 'PUT' })
      await started.promise
      if (cause === 'handlerTimeout') expect((await client.done()).statusCode).toBe(503)
      else client.leave()
      await until(() => heard.mock.calls.length === 3)
      expect(await shop.read()).toEqual(all('old'))
      saving.open()
      await vi.waitFor(async () => expect(await shop.read()).toEqual(all('new')), 5000)
    })
  })
})

describe.each([
  ['enabled: false', async () => ({ enabled: false })],
  ['a store that is down', async () => ({ servers: `127.0.0.1:${await freePort()}` })],
])('with %s', (_, options) => {
  test("the process's own invalidations count for replicaLag", async () => {
    const advance = stopClock()
    const app = await startApp({ ...LAGGING, ...(await options()) })
    const shop = shopOn(app, { keys: ['price'], paths: ['/page'] })
    app.get('/page', { config: { cache: true } }, async ({ dogpile }) => isRecent(dogpile))
    const read = async () => [await app.smartGet('price', isRecent), (await app.inject('/page')).json()]
    expect(await read()).toEqual([false, false])
    expect((await shop.write()).body).toBe('saved')
    expect([await read(), await app.smartGet('other', isRecent)]).toEqual([[true, true], false])
    advance(LAG)
    expect(await read()).toEqual([false, false])
  })

  test("createCache's transaction resolves, and its invalidation applies at the end", async () => {
    const job = await startJob({ ...LAGGING, ...(await options()) })
    const opened = await begin(job, () => job.smartCache.set('price', 'uncommitted'))
    expect(await job.smartGet('price', isRecent)).toBe(false)
    expect([await opened.end('result'), await job.smartGet('price', isRecent)]).toEqual(['result', true])
  })
})

describe('a server that is frozen', () => {
  const keys = Array.from({ length: 500 }, (_, id) => id)

  test.each([
    ['invalidates', (_, shop) => shop.write().then(({ body }) => body)],
    [
      'a transaction',
      ({ smartCache }) =>
        smartCache.transaction(async () => {
          for (const key of keys) await smartCache.delete(key)
          return 'saved'
        }),
    ],
  ])('fails no write with %s, is logged once, and gets the invalidations when it is back', async (_, write) => {
    const server = await ownMemcached()
    const app = await startApp({ servers: server.address, client: { timeout: '500ms' } })
    const reader = await startJob({ servers: server.address, client: { timeout: '10s' } })
    const shop = shopOn(app, { keys })
    const read = (value) => reader.smartGetMany(keys, (ids) => new Map(ids.map((id) => [id, value])))
    await read('old')
    await server.freeze()
    expect([await write(app, shop), failures(app)]).toEqual(['saved', ['FST_DOGPILE_STORE_UNAVAILABLE']])
    await server.thaw()
    await until(async () => !(await read('new')).includes('old'), { timeout: 20_000, every: 100 })
  })
})

test('a process that knew a server takes the shorter life when that has lost its items', async () => {
  const advance = stopClock()
  const server = await ownMemcached()
  const app = await startApp({ ...LAGGING, servers: server.address, client: { timeout: '10s' } })
  expect(await app.smartGet('price', isRecent)).toBe(false)
  await app.smartCache.client.flush()
  expect(await app.smartGet('price', isRecent)).toBe(true)
  advance(LAG)
  expect(await app.smartGet('price', isRecent)).toBe(false)
})
