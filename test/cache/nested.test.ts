import { AsyncLocalStorage } from 'node:async_hooks'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { ownMemcacheds } from '../memcached/support/clients'
import { manualGenerator, onEachStore, startApp, stopClock, unreachable } from '../support/stores'
import { until } from '../support/until'

/** Each way to make a page from the value of `inner`. It returns a way to read the page. */
const OUTERS = {
  'a value': (app, inner) => () => app.smartGet('page', '1h', inner),
  'a value two levels up': (app, inner) => () => app.smartGet('page', '1h', () => app.smartGet('part', '1h', inner)),
  'a batch': (app, inner) => async () => {
    const load = (keys) => inner().then((value) => new Map(keys.map((key) => [key, value])))
    return (await app.smartGetMany(['other', 'page'], '1h', load))[1]
  },
  'a route'(app, inner) {
    app.get('/', { config: { cache: { ttl: '1h' } } }, inner)
    return async () => (await app.inject('/')).body
  },
  'reply.cached'(app, inner) {
    app.get('/', (_, reply) => reply.cached('page', '1h', inner))
    return async () => (await app.inject('/')).body
  },
}

onEachStore('nested', (start) => {
  describe.each(Object.entries(OUTERS))('%s', (_, outer) => {
    test('follows each invalidation of the inner entry, and its ttl', async () => {
      const advance = stopClock()
      const app = await start({ nested: true })
      const { smartCache } = app
      let [name, reads] = [0, 0]
      const user = () =>
        app.smartGet('user', { ttl: 10, tags: ['users'] }, ({ addTags }) => addTags('team') ?? `name ${name}`)
      const page = outer(app, () => ++reads && user())
      await page()
      for (const change of [
        () => smartCache.delete('user'),
        () => smartCache.delete('user', { soft: true }),
        () => smartCache.invalidateTags('users'),
        () => smartCache.invalidateTags('team', { soft: true }),
        () => smartCache.set('user', `name ${name}`, 10),
        () => smartCache.refresh('user', 10, () => `name ${name}`),
        () => advance(10_000),
      ]) {
        const before = reads
        expect([await page(), reads]).toEqual([`name ${name}`, before])
        name++
        await change()
        expect(await page(), String(change)).toBe(`name ${name}`)
      }
    })

    test('made from a stale value, does not stay fresh', async () => {
      const app = await start({ nested: true })
      const user = (generate) => app.smartGet('user', { tags: ['t'] }, generate)
      const page = outer(app, () => user(() => 'old'))
      await page()
      await app.smartCache.invalidateTags('t', { soft: true })
      const slow = manualGenerator()
      const regenerating = user(slow)
      const run = await slow.run(0)
      expect(await page()).toBe('old')
      run.open('new')
      await regenerating
      expect(await page()).toBe('new')
    })
  })

  test('an inner key that failed, or was only peeked at, counts too', async () => {
    const app = await start({ nested: true })
    const page = () =>
      app.smartGet('page', async () => [
        await app.smartGet('user', () => Promise.reject({ statusCode: 404 })).catch(() => 'nobody'),
        (await app.smartCache.peek('banner'))?.value,
      ])
    expect(await page()).toEqual(['nobody', undefined])
    await app.smartCache.set('user', 'ann')
    expect(await page()).toEqual(['ann', undefined])
    await app.smartCache.set('banner', 'sale')
    expect(await page()).toEqual(['ann', 'sale'])
  })

  test.each([
    ['an entry that it read', (cache) => cache.delete('settings')],
    ['a tag that it added', (cache) => cache.invalidateTags('added')],
  ])('an inner generation that failed passes on %s, when its error is remembered too', async (_, invalidate) => {
    const app = await start({ nested: true })
    let isPublic = false
    const profile = async ({ addTags }) => {
      addTags('added')
      await app.smartGet('settings', () => 'v')
      return isPublic ? 'profile' : Promise.reject({ statusCode: 404 })
    }
    const page = (key) =>
      app.smartGet(key, () => app.smartGet('profile', { errorTtl: 60 }, profile).catch(() => 'hidden'))
    expect([await page('first'), await page('second')]).toEqual(['hidden', 'hidden'])
    isPublic = true
    await invalidate(app.smartCache)
    expect([await page('first'), await page('second')]).toEqual(['profile', 'profile'])
  })

  test('a page that catches a failure, or passes on a 404, lasts no longer than the inner value would have', async () => {
    const advance = stopClock()
    const app = await start({ nested: true })
    let statusCode = 404
    const user = () => app.smartGet('user', '1m', () => (statusCode ? Promise.reject({ statusCode }) : 'ann'))
    app.get('/', { config: { cache: { ttl: '1d' } } }, user)
    const page = () => app.smartGet('page', '1d', () => user().catch(() => 'nobody'))
    const both = async () => [(await app.inject('/')).statusCode, await page()]
    await app.inject('/')
    statusCode = 500
    await page()
    statusCode = undefined
    advance(59_000)
    expect(await both()).toEqual([404, 'nobody'])
    advance(1000)
    expect(await both()).toEqual([200, 'ann'])
  })

  test('what is made from a value that was skipped is not stored either', async () => {
    const app = await start({ nested: true })
    await app.smartGet('page', () => app.smartGet('part', ({ skip }) => skip() ?? 'degraded'))
    expect(await app.smartCache.peek('page')).toBeUndefined()
  })

  test('a batch that reads a batch is stored whole', async () => {
    const app = await start({ nested: true })
    const keysOf = (kind) => Array.from({ length: 100 }, (_, id) => [kind, id])
    const load = (keys) => new Map(keys.map((key) => [key, 'v']))
    await app.smartGetMany(keysOf('post'), '1h', (keys) =>
      app.smartGetMany(keysOf('user'), '1h', load).then(() => load(keys)),
    )
    expect(await app.smartGetMany(keysOf('post'), unreachable)).toHaveLength(100)
  })

  test('a delete of the inner key during the outer generation wins', async () => {
    const app = await start({ nested: true })
    await app.smartGet('page', async () => [
      await app.smartGet('user', () => 'old'),
      await app.smartCache.delete('user'),
    ])
    expect(await app.smartGet('page', () => 'new')).toBe('new')
  })

  test('past the limit of tags, the value is returned, not stored, and logged', async () => {
    const app = await start({ nested: true })
    const keys = Array.from({ length: 1001 }, (_, key) => key)
    const count = async () =>
      (await app.smartGetMany(keys, (missing) => new Map(missing.map((key) => [key, key])))).length
    expect(await app.smartGet('page', () => app.smartGet('count', count))).toBe(1001)
    for (const key of ['count', 'page']) expect(await app.smartGet(key, () => 'again')).toBe('again')
    expect(app.logs).toMatchObject([{ key: 'count', msg: expect.stringContaining('too many') }])
  })

  describe('a cycle', () => {
    const cycleIn = (app, policy, before = () => {}) => {
      const get = (key) => app.smartGet(key, policy, async () => (await before()) ?? get(key === 'a' ? 'b' : 'a'))
      return get
    }

    test('fails at once, naming its keys', async () => {
      const get = cycleIn(await start({ nested: true }))
      await expect(get('a')).rejects.toMatchObject({
        code: 'FST_DOGPILE_CYCLE',
        message: expect.stringContaining("'a' → 'b' → 'a'"),
      })
    })

    test('fails at once when two callers enter it from both ends', async () => {
      const app = await start({ nested: true })
      const get = cycleIn(app, {}, () => until(() => app.smartCache.stats().misses >= 2).then(() => undefined))
      const results = await Promise.allSettled([get('a'), get('b')])
      expect(results.map(({ reason }) => reason.code)).toEqual(Array(2).fill('FST_DOGPILE_CYCLE'))
    })

    test('without nested, stops generating after three times generationTime, and fails at maxWait', async () => {
      let runs = 0
      const get = cycleIn(await start(), { generationTime: '100ms', maxWait: '500ms' }, () => void runs++)
      await expect(get('a')).rejects.toMatchObject({ code: 'FST_DOGPILE_WAIT_TIMEOUT' })
      expect(runs).toBeLessThanOrEqual(6)
    })
  })
})

describe('nested, on several servers', () => {
  async function setUp(options) {
    const servers = await ownMemcacheds(2)
    const start = () =>
      startApp({ servers: servers.map(({ address }) => address), nested: true, client: { timeout: '1s' }, ...options })
    const source = { name: 'old' }
    const keys = Array.from({ length: 20 }, (_, id) => id)
    const pages = (app) =>
      Promise.all(
        keys.map((id) => app.smartGet(['page', id], '1h', () => app.smartGet('user', '1h', () => source.name))),
      )
    return { source, pages, app: await start(), other: await start() }
  }

  test("another process's delete reaches outer entries on every server, whatever local.ttl says of the inner", async () => {
    stopClock()
    const { source, pages, app, other } = await setUp({ local: { ttl: '1h' } })
    await app.smartGet('user', '1h', () => source.name)
    await pages(other)
    source.name = 'new'
    await other.smartCache.delete('user')
    expect(new Set([...(await pages(app)), ...(await pages(other))])).toEqual(new Set(['new']))
  })
})

test('without nested or maxGenerations, no AsyncLocalStorage is started', async () => {
  const run = vi.spyOn(AsyncLocalStorage.prototype, 'run')
  onTestFinished(() => run.mockRestore())
  const app = await startApp({ servers: 'memory', defaults: { errorTtl: 1, background: 1 } })
  await app.smartGet('outer', () => app.smartGetMany([1], () => new Map()))
  expect(run).not.toHaveBeenCalled()
})

test('nested: what is made from a remembered error during an outage is not shared', async () => {
  const servers = await ownMemcacheds(2)
  const options = { servers: servers.map(({ address }) => address), nested: true, client: { timeout: '1s' } }
  const [app, other] = [await startApp(options), await startApp(options)]
  const keys = Array.from({ length: 30 }, (_, id) => id)
  const down = []
  app.smartCache.on('storeError', ({ key }) => down.push(key))
  await servers[0].stop()
  await Promise.all(keys.map((key) => app.smartCache.peek(key)))
  const [user, page] = [down[0], keys.find((key) => !down.includes(key))]
  const missing = () =>
    app.smartGet(user, { errorTtl: 60 }, () => Promise.reject({ statusCode: 404 })).catch(() => 'nobody')
  await missing()

  expect([await app.smartGet(page, missing), await other.smartCache.peek(page)]).toEqual(['nobody', undefined])
})
