import { describe, expect, test } from 'vitest'
import { createCache } from '../../src/create-cache'
import { freePort } from '../support/memcached'
import {
  manualGenerator,
  onEachStore,
  startApp,
  stopClock,
  unreachable,
  useMemcached,
  waiting,
} from '../support/stores'

onEachStore('peek', (start) => {
  test('shows a value, fresh or stale, and neither counts nor waits', async () => {
    const advance = stopClock()
    const app = await start()
    const { peek, stats } = app.smartCache
    const slow = manualGenerator()
    const call = app.smartGet('k', { ttl: 10, staleTtl: '1h' }, slow)
    const run = await slow.run(0)
    expect(await peek('k')).toBeUndefined()
    run.open({ at: new Date(5) })
    await call
    const [before, createdAt] = [stats(), Date.now()]
    const entry = { value: { at: new Date(5) }, createdAt, staleAt: createdAt + 10_000 }
    expect(await peek('k')).toEqual({ ...entry, fresh: true })
    advance(600_000)
    expect(await peek('k')).toEqual({ ...entry, fresh: false })
    await app.smartCache.delete('k')
    expect(await peek('k')).toBeUndefined()
    expect(stats()).toEqual({ ...before, invalidations: 1 })
  })
})

onEachStore('set', (start) => {
  test.each([
    ['a small value', 'v'],
    ['a large one', 'x'.repeat(700_000)],
    ['undefined', undefined],
  ])('stores %s, with its ttl and tags', async (_, value) => {
    const advance = stopClock()
    const app = await start()
    await app.smartCache.set('k', value, { ttl: 10, tags: ['t'] })
    expect((await app.smartGet('k', unreachable)) === value).toBe(true)
    advance(10_000)
    expect((await app.smartCache.peek('k')).fresh).toBe(false)
    await app.smartCache.invalidateTags('t')
    expect(await app.smartCache.peek('k')).toBeUndefined()
  })

  test('wins over a generation that is under way', async () => {
    const app = await start()
    const slow = manualGenerator()
    const earlier = app.smartGet('k', slow)
    const run = await slow.run(0)
    await app.smartCache.set('k', 'set')
    expect(await app.smartGet('k', unreachable)).toBe('set')
    run.open('generated')
    expect([await earlier, await app.smartGet('k', unreachable)]).toEqual(['generated', 'set'])
  })

  test.each([undefined, 2])('two at once leave one of their values (version %s)', async (version) => {
    const app = await start({ defaults: { version } })
    await app.smartCache.set('k', 0)
    await Promise.all([1, 2].map((value) => app.smartCache.set('k', value)))
    expect(await app.smartGet('k', unreachable)).toBeOneOf([1, 2])
  })

  test.each([undefined, 2])('is stored whenever a generation ends beside it (version %s)', async (version) => {
    const app = await start({ defaults: { version } })
    for (let turns = 0; turns < 40; turns++) {
      const slow = manualGenerator()
      const call = app.smartGet(turns, slow)
      const run = await slow.run(0)
      const setting = app.smartCache.set(turns, 'set')
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate)
      run.open('generated')
      await Promise.all([call, setting])
      expect(await app.smartGet(turns, unreachable)).toBe('set')
    }
  })

  test('a value that is not stored still takes the old one away, and one that cannot be changes nothing', async () => {
    const app = await start({ maxValueBytes: 100 })
    await app.smartCache.set('k', 'old')
    await expect(app.smartCache.set('k', Promise.resolve())).rejects.toMatchObject({
      code: 'FST_DOGPILE_UNSERIALIZABLE',
    })
    await expect(app.smartCache.set('k', 'v', { tll: 1 })).rejects.toMatchObject({ code: 'FST_DOGPILE_INVALID_OPTION' })
    expect(await app.smartGet('k', unreachable)).toBe('old')
    await app.smartCache.set('k', 'x'.repeat(200))
    expect(await app.smartGet('k', () => 'generated')).toBe('generated')
  })
})

onEachStore('refresh', (start) => {
  async function refreshing() {
    const app = await start()
    await app.smartGet('k', () => 'old')
    const slow = manualGenerator()
    const call = app.smartCache.refresh('k', slow)
    return { app, slow, call, run: await slow.run(0) }
  }

  test('generates over a fresh value, which others keep meanwhile', async () => {
    const { app, call, run } = await refreshing()
    expect([run.context.previous, await app.smartGet('k', unreachable)]).toEqual(['old', 'old'])
    run.open('new')
    expect([await call, await app.smartGet('k', unreachable)]).toEqual(['new', 'new'])
  })

  test('does not take a generation that began before it, and those who waited share the next', async () => {
    const { app, slow, run } = await refreshing()
    const later = [app.smartCache.refresh('k', slow), app.smartCache.refresh('k', slow)]
    await waiting(app, 2)
    run.open('too early')
    ;(await slow.run(1)).open('new')
    expect([await Promise.all(later), slow.runs.length]).toEqual([['new', 'new'], 2])
  })

  test.each([500, 404])('rejects with a %i, and leaves the old value', async (statusCode) => {
    const { app, call, run } = await refreshing()
    run.fail({ statusCode })
    await expect(call).rejects.toEqual({ statusCode })
    expect(await app.smartGet('k', unreachable)).toBe('old')
  })

  test('a result from before it that is written first does not stay fresh', async () => {
    const app = await start()
    const slow = manualGenerator()
    const overdue = app.smartGet('k', { generationTime: '50ms' }, slow)
    const early = await slow.run(0)
    const call = app.smartCache.refresh('k', slow)
    const late = await slow.run(1)
    early.open('old')
    await overdue
    late.open('new')
    expect([await call, (await app.smartCache.peek('k')).fresh]).toEqual(['new', false])
  })

  test('a set during it wins, and stays fresh', async () => {
    const { app, call, run } = await refreshing()
    await app.smartCache.set('k', 'set')
    run.open('refreshed')
    expect([await call, await app.smartGet('k', unreachable)]).toEqual(['refreshed', 'set'])
  })

  test('an invalidation during it wins', async () => {
    const { app, call, run } = await refreshing()
    await app.smartCache.delete('k')
    run.open('refreshed')
    expect([await call, await app.smartCache.peek('k')]).toEqual(['refreshed', undefined])
  })
})

test.each([false, true])('in an outage, refreshes resolve (nested: %s)', async (nested) => {
  const app = await startApp({ servers: `127.0.0.1:${await freePort()}`, nested })
  let runs = 0
  await app.smartGet('k', () => ++runs)
  const results = await Promise.all(Array.from({ length: 3 }, () => app.smartCache.refresh('k', () => ++runs)))
  expect(Math.min(...results)).toBeGreaterThan(1)
})

describe('across processes', () => {
  const memcached = useMemcached()

  test.each([
    ['delete', (cache) => cache.delete('k')],
    ['a soft delete', (cache) => cache.delete('k', { soft: true })],
    ['a tag', (cache) => cache.invalidateTags('t')],
    ['set', (cache) => cache.set('k', 'new')],
  ])('closing waits for %s that is under way', async (_, invalidate) => {
    const options = memcached.options({ nested: true })
    const [closing, other] = [await createCache(options), await startApp(options)]
    await closing.smartGet('k', { tags: ['t'] }, () => 'old')
    await Promise.all([invalidate(closing.smartCache), closing.close()])
    expect(await other.smartGet('k', () => 'new')).toBe('new')
  })

  test('closing lets a refresh that is being written mark its outer entries stale', async () => {
    const options = memcached.options({ nested: true })
    const [closing, other] = [await createCache(options), await startApp(options)]
    const page = () => other.smartGet('page', () => other.smartGet('user', () => 'old'))
    await page()
    const closed = new Promise((resolve) => {
      closing.smartCache.on('generation', () => queueMicrotask(() => resolve(closing.close())))
    })
    await Promise.all([closing.smartCache.refresh('user', () => 'new'), closed])
    expect(await page()).toBe('new')
  })

  test.each([
    ['set', (cache, value, policy) => cache.set('k', value, policy)],
    ['refresh', (cache, value, policy) => cache.refresh('k', policy, () => value)],
  ])('%s replaces the copies of others, and leaves them no gap to generate in', async (_, write) => {
    stopClock()
    const options = memcached.options()
    const [writer, reader] = [await startApp(options), await startApp(options)]
    await write(writer.smartCache, -1)
    for (let value = 0; value < 30; value++) {
      let isWritten = false
      const writing = write(writer.smartCache, value).then(() => (isWritten = true))
      while (!isWritten) expect([value - 1, value]).toContain(await reader.smartGet('k', unreachable))
      await writing
      expect(await reader.smartGet('k', unreachable)).toBe(value)
    }
  })
})
