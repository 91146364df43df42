import { describe, expect, test, vi } from 'vitest'
import { manualGenerator, onEachStore, startApp, stopClock, unreachable, useMemcached } from '../support/stores'
import { gate, until } from '../support/until'

const loader = () => vi.fn((keys) => new Map(keys.map((key) => [key, `v${key}`])))

onEachStore('smartGetMany', (start) => {
  test('loads the missing keys in one call, and answers in the order of the keys', async () => {
    const app = await start()
    await app.smartGet(2, () => 'cached')
    const load = loader()
    expect(await app.smartGetMany([3, 2, 1, '3'], 60, load)).toEqual(['v3', 'cached', 'v1', 'v3'])
    expect(load.mock.calls.map(([keys]) => keys)).toEqual([[3, 1]])
    expect(await app.smartGet(1, unreachable)).toBe('v1')
    expect(await app.smartGetMany([], 60, unreachable)).toEqual([])
  })

  test('a key that is given twice gets two objects', async () => {
    const app = await start()
    const [first, second] = await app.smartGetMany([7, 7], 60, () => new Map([[7, { price: 100 }]]))
    first.price = 90
    expect(second).toEqual({ price: 100 })
  })

  test('a key left out is undefined, and stays so', async () => {
    const app = await start()
    const load = () => new Map([[['user', '1'], 'one']])
    const keys = [1, 2].map((id) => ['user', id])
    expect(await app.smartGetMany(keys, 60, load)).toEqual(['one', undefined])
    expect(await app.smartGetMany(keys, 60, unreachable)).toEqual(['one', undefined])
  })

  test('does not wait for a key that another caller generates before it loads its own', async () => {
    const app = await start()
    const slow = manualGenerator()
    app.smartGet('a', slow)
    const run = await slow.run(0)
    const load = loader()
    const batch = app.smartGetMany(['a', 'b'], 60, load)
    await until(() => load.mock.calls.length)
    run.open('theirs')
    expect(await batch).toEqual(['theirs', 'vb'])
    expect(load.mock.calls.map(([keys]) => keys)).toEqual([['b']])
  })

  test('contextOf sets tags and ttl key by key', async () => {
    const app = await start()
    await app.smartGetMany(['a', 'b', 'c'], 60, (keys, { contextOf, signal }) => {
      expect(signal.aborted).toBe(false)
      expect(() => contextOf('d')).toThrow('one of the keys')
      contextOf('a').addTags('t')
      contextOf('b').skip()
      return new Map(keys.map((key) => [key, 'first']))
    })
    await app.smartCache.invalidateTags('t')
    expect(await app.smartGetMany(['a', 'b', 'c'], 60, loader())).toEqual(['va', 'vb', 'first'])
  })

  test('old values stand in for a load that fails; without one the call rejects', async () => {
    const advance = stopClock()
    const app = await start()
    await app.smartGetMany(['a', 'b'], 10, loader())
    advance(10_000)
    const fail = () => Promise.reject(new Error('down'))
    expect(await app.smartGetMany(['a', 'b'], 10, fail)).toEqual(['va', 'vb'])
    await expect(app.smartGetMany(['a', 'c'], 10, fail)).rejects.toThrow('down')
  })

  test('in the background, stale keys are answered at once and loaded together', async () => {
    const advance = stopClock()
    const app = await start({ defaults: { ttl: 10, background: true } })
    const keys = Array.from({ length: 50 }, (_, index) => index)
    await app.smartGetMany(keys, loader())
    advance(10_000)
    const load = vi.fn((missing) => new Map(missing.map((key) => [key, 'new'])))
    expect(await app.smartGetMany(keys, load)).toEqual(keys.map((key) => `v${key}`))
    await until(() => app.smartCache.stats().generations === 100)
    expect(load).toHaveBeenCalledTimes(1)
  })

  test.each([
    ['keys that are no array', ['a', 60, unreachable], 'FST_DOGPILE_INVALID_OPTION'],
    ['a bad key', [['a', undefined], 60, unreachable], 'FST_DOGPILE_INVALID_KEY'],
    ['no load', [['a'], 60], 'FST_DOGPILE_INVALID_OPTION'],
    ['a load that returns no Map', [['a'], 60, () => ['v']], 'FST_DOGPILE_INVALID_OPTION'],
  ])('refuses %s', async (_, args, code) => {
    await expect((await start()).smartGetMany(...args)).rejects.toMatchObject({ code })
  })
})

describe('smartGetMany across apps', () => {
  const memcached = useMemcached()

  test('overlapping batches load each key once, and do not deadlock', async () => {
    const options = memcached.options()
    const apps = await Promise.all([startApp(options), startApp(options), startApp(options)])
    const keys = Array.from({ length: 300 }, (_, index) => index)
    const loaded = []
    const allLocked = gate()
    const load = async (missing) => {
      if (loaded.push(...missing) >= keys.length) allLocked.open()
      await allLocked.promise
      return loader()(missing)
    }
    const orders = [keys, keys.toReversed(), keys.slice(100)]
    const results = await Promise.all(apps.map((app, index) => app.smartGetMany(orders[index], 60, load)))
    expect(results).toEqual(orders.map((order) => order.map((key) => `v${key}`)))
    expect(loaded.toSorted((a, b) => a - b)).toEqual(keys)
  })
})
