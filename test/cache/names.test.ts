import { describe, expect, test, vi } from 'vitest'
import { freePort } from '../support/memcached'
import {
  failing,
  manualGenerator,
  onEachStore,
  startApp,
  stopClock,
  unreachable,
  useMemcached,
} from '../support/stores'
import { times } from '../support/times'
import { catchWarnings } from '../support/warnings'

const memoryApp = (options) => startApp({ servers: 'memory', ...options })

function eventsOf(app, name) {
  const events = []
  app.smartCache.on(name, (event) => events.push(event))
  return events
}

test("a name is the policy's, or else the route as declared, or else other", async () => {
  const app = await memoryApp()
  app.register(
    async (shop) => {
      shop.get('/pages/:id', { config: { cache: { ttl: 60 } } }, () => 'page')
      shop.get('/named', { config: { cache: { ttl: 60, name: 'offers' } } }, () => 'page')
      shop.get('/values/:id', (_, reply) => reply.cached('value', () => 1))
      shop.get('/user', (_, reply) => reply.cached('user', { name: 'user' }, () => 1))
    },
    { prefix: '/shop' },
  )
  for (const url of ['pages/1', 'pages/2', 'named', 'values/1', 'user']) await app.inject(`/shop/${url}`)
  await app.smartGetMany([1, 2, 3], { name: 'rows' }, () => new Map())
  await app.smartGet('nameless', () => 1)
  const misses = Object.entries(app.smartCache.statsByName()).map(([name, stats]) => [name, stats.misses])
  expect(Object.fromEntries(misses)).toEqual({
    '/shop/pages/:id': 2,
    '/shop/values/:id': 1,
    offers: 1,
    user: 1,
    rows: 3,
    other: 1,
  })
})

test('a name is no part of the key', async () => {
  const app = await memoryApp()
  await app.smartGet('key', { name: 'one' }, () => 1)
  expect(await app.smartGet('key', { name: '__proto__' }, unreachable)).toBe(1)
  expect(Object.keys(app.smartCache.statsByName())).toEqual(['one', '__proto__'])
})

test('past 1,000 names the rest count as other, but a switch still gets each', async () => {
  const app = await memoryApp({ defaults: { bypass: (name) => name === 'n9999' } })
  const misses = eventsOf(app, 'miss')
  await times(10_000, (n) => app.smartGet(n, { name: `n${n}` }, () => n))
  const byName = app.smartCache.statsByName()
  expect([Object.keys(byName).length, new Set(misses.map(({ name }) => name)).size]).toEqual([1001, 1001])
  expect([byName.n999.misses, byName.other.misses, byName.other.bypasses]).toEqual([1, 8999, 1])
})

test('the figures of a name say how long it generated, what it stored, and why not', async () => {
  const advance = stopClock()
  const app = await memoryApp({ maxValueBytes: 1000, defaults: { name: 'user' } })
  const generations = eventsOf(app, 'generation')
  await app.smartGet(1, () => advance(30) ?? 'x'.repeat(100))
  const before = app.smartCache.statsByName()
  await app.smartGet(1, unreachable)
  await app.smartGet(2, ({ skip }) => skip())
  await app.smartGet(3, 0, () => 1)
  await app.smartGet(4, () => 'x'.repeat(2000))
  await app.smartGet(5, () => app.smartCache.delete(5))
  await app.smartGet(6, () => advance(12) ?? failing()()).catch(() => {})
  await app.smartGet(1, { bypass: true }, () => 1)

  expect(generations[0]).toMatchObject({ name: 'user', key: 1, duration: 30, stored: true, bytes: 103 })
  expect(generations[3]).toMatchObject({ stored: false, reason: 'too-large', bytes: 2003 })
  expect(app.smartCache.statsByName().user).toMatchObject({
    hits: 1,
    misses: 6,
    generations: 5,
    generationErrors: 1,
    missesByReason: { absent: 6 },
    bypassesByReason: { bypass: 1 },
    notStoredByReason: { skip: 1, ttl: 1, 'too-large': 1, invalidated: 1 },
    timeGenerating: 42,
    bytesStored: 103,
  })
  expect(before.user.missesByReason).toEqual({ absent: 1 })
})

test("a route's figures say why it bypassed, and why it did not store", async () => {
  const app = await memoryApp()
  catchWarnings()
  app.get('/', { config: { cache: { ttl: 60 } } }, (_, reply) => reply.header('set-cookie', 'id=secret').send('page'))
  await app.inject('/')
  await app.inject({ url: '/', headers: { authorization: 'secret' } })
  const { bypassesByReason, notStoredByReason, bytesStored } = app.smartCache.statsByName()['/']
  expect([bypassesByReason, notStoredByReason, bytesStored]).toEqual([{ authorization: 1 }, { 'set-cookie': 1 }, 0])
})

test('without its server, a miss and a result say so, and stats() counts the server', async () => {
  const app = await startApp({ servers: `127.0.0.1:${await freePort()}` })
  await app.smartGet('key', () => 1)
  const { missesByReason, notStoredByReason } = app.smartCache.statsByName().other
  expect([missesByReason, notStoredByReason]).toEqual([{ 'store-down': 1 }, { 'store-down': 1 }])
  expect(app.smartCache.stats().serversDown).toBe(1)
})

describe("a miss's reason", () => {
  const memcached = useMemcached()
  const policy = { ttl: '1m', staleTtl: '1m', tags: ['tag'] }

  describe.each(['this', 'another'])('after what %s process did', (who) => {
    test.each([
      ['invalidated', 'a delete', (cache) => cache.delete('key')],
      ['invalidated', 'a tag', (cache) => cache.invalidateTags('tag')],
      ['invalidated', 'a clear', (cache) => cache.clear()],
      ['stale', 'a soft delete', (cache) => cache.delete('key', { soft: true })],
      ['stale', 'the ttl', (_, advance) => advance(60_000)],
    ])('is %s for %s, for a whole herd', async (reason, _, change) => {
      const [advance, options] = [stopClock(), memcached.options()]
      const app = await startApp(options)
      const misses = eventsOf(app, 'miss')
      for (const _ of [1, 2]) await app.smartGet('key', policy, () => 1)
      await change((who === 'this' ? app : await startApp(options)).smartCache, advance)
      const slow = manualGenerator()
      const first = app.smartGet('key', policy, slow)
      const run = await slow.run(0)
      const second = app.smartGet('key', { ...policy, staleTtl: 0, maxWait: '1ms' }, unreachable)
      await second.catch(() => {})
      run.open(2)
      await first
      expect(misses[0].reason).toBe('absent')
      expect(new Set(misses.slice(1).map((miss) => miss.reason))).toEqual(new Set([reason]))
    })
  })
})

onEachStore('bypass', (start) => {
  async function switchedApp(options) {
    const off = new Set()
    const app = await start({ defaults: { name: 'user', bypass: (name) => off.has(name), verify: 0 }, ...options })
    await app.smartGet('key', { tags: ['tag'] }, () => 'stored')
    return { app, off: off.add('user') }
  }

  test('each call runs its own generator, and the entry is there afterwards', async () => {
    const { app, off } = await switchedApp({ maxGenerations: 1 })
    const slow = manualGenerator()
    const calls = times(20, () => app.smartGet('key', { verify: 1 }, slow))
    await slow.run(19)
    for (const [index, run] of slow.runs.entries()) run.open(index)
    expect(await calls).toEqual([...slow.runs.keys()])
    const load = vi.fn((keys) => new Map(keys.map((key) => [key, 'own'])))
    expect([await app.smartGetMany(['key', 'new'], load), load.mock.calls.length]).toEqual([['own', 'own'], 1])
    expect(await app.smartGet('key', { name: 'on' }, unreachable)).toBe('stored')
    expect(await app.smartGet('key', { bypass: false }, unreachable)).toBe('stored')
    off.clear()
    expect([await app.smartGet('key', unreachable), await app.smartCache.peek('new')]).toEqual(['stored', undefined])
    expect(app.smartCache.statsByName().user).toMatchObject({ bypassesByReason: { bypass: 22 }, verifications: 0 })
  })

  test.each([
    ['delete', (cache) => cache.delete('key')],
    ['tag', (cache) => cache.invalidateTags('tag')],
    ['set', (cache) => cache.set('key', 'set')],
    ['set of another version', (cache) => cache.set('key', 'set', { version: 2 })],
    ['refresh', (cache) => cache.refresh('key', () => 'refreshed')],
  ])('a %s meanwhile removes the entry, so the cache is safe to turn on again', async (_, write) => {
    const { app, off } = await switchedApp()
    await write(app.smartCache)
    off.clear()
    expect(await app.smartGet('key', () => 'new')).toBe('new')
  })

  test('with nested, an outer entry still follows the key that was bypassed', async () => {
    const { app } = await switchedApp({ nested: true })
    await app.smartGet('page', { name: 'page' }, () => app.smartGet('key', () => 'own'))
    expect((await app.smartCache.peek('page')).value).toBe('own')
    await app.smartCache.delete('key')
    expect(await app.smartCache.peek('page')).toBeUndefined()
  })
})
