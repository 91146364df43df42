import { describe, expect, test, vi } from 'vitest'
import { freePort } from '../support/memcached'
import { failing, manualGenerator, onEachStore, startApp, stopClock, unreachable, waiting } from '../support/stores'
import { times } from '../support/times'
import { gate, until } from '../support/until'
import { mismatchesOf, SAMPLED, sampleEveryHit } from '../support/verify'

const memoryApp = (options) => startApp({ servers: 'memory', ...options })
const list = (length, make) => Array.from({ length }, (_, index) => make(index))
const ALWAYS = { verify: 1 }

onEachStore('verify', (start) => {
  test('the very first hit gets its own result, leaves the entry, and reports where they differ', async () => {
    const advance = stopClock()
    const app = await start()
    const mismatches = mismatchesOf(app)
    const get = (price) => app.smartGet(['cart', 7], { name: 'cart', verify: 1 }, () => ({ items: [{}, { price }] }))
    await get('old-secret')
    advance(1500)
    expect(await get('new-secret')).toEqual({ items: [{}, { price: 'new-secret' }] })
    expect((await app.smartCache.peek(['cart', 7])).value.items[1].price).toBe('old-secret')

    const mismatch = { name: 'cart', key: ['cart', 7], age: 1500, path: 'items[1].price' }
    expect(await mismatches()).toEqual([mismatch])
    expect(app.smartCache.statsByName().cart).toMatchObject({ verifications: 1, mismatches: 1, generations: 1 })
    const { name, ...fields } = mismatch
    expect(app.logs).toMatchObject([{ level: 40, cacheName: name, ...fields }])
    expect(JSON.stringify(app.logs)).not.toContain('secret')
  })

  test.each([
    ['delete', (cache) => cache.delete('key')],
    ['soft delete', (cache) => cache.delete('key', { soft: true })],
    ['set', (cache) => cache.set('key', 2, { version: 3 })],
    ['refresh', (cache) => cache.refresh('key', { version: 3 }, () => 2)],
    ['tag', (cache) => cache.invalidateTags('added')],
    ['soft tag', (cache) => cache.invalidateTags('added', { soft: true })],
    ['clear', (cache) => cache.clear()],
  ])('a write whose %s comes a moment later is no mismatch', async (_, invalidate) => {
    const app = await start({ defaults: { verify: 1, version: 3 } })
    const mismatches = mismatchesOf(app)
    await app.smartGet('key', ({ addTags }) => addTags('added') ?? 1)
    await app.smartGet('key', () => 2)
    await invalidate(app.smartCache)
    expect([await mismatches(), app.smartCache.stats().verifications]).toEqual([[], 1])
  })

  test('thousands of invalidations of other keys hide no mismatch', async () => {
    const app = await start({ defaults: ALWAYS })
    const mismatches = mismatchesOf(app)
    for (const value of [1, 1, 2]) await app.smartGet('key', () => value)
    await times(2000, (index) => app.smartCache.delete(['other', index]))
    expect(await mismatches()).toMatchObject([{ key: 'key', path: '' }])
  })

  test('a batch of 2,000 is checked by one load, and only the keys that differ are reported', async () => {
    const app = await start({ maxGenerations: 1, nested: true })
    const mismatches = mismatchesOf(app)
    const keys = list(2000, (index) => index)
    await app.smartGetMany(keys.slice(10), (missing) => new Map(missing.map((key) => [key, { n: key }])))
    const load = vi.fn((missing) => new Map(missing.map((key) => [key, { n: key === 77 ? -1 : key }])))
    const values = await app.smartGetMany(keys, ALWAYS, load)
    expect([values[0], values[77], values[1999]]).toEqual([{ n: 0 }, { n: -1 }, { n: 1999 }])
    expect(load.mock.calls.map(([missing]) => missing.length)).toEqual([2000])
    expect(await mismatches()).toMatchObject([{ key: 77, path: 'n' }])
    expect(app.smartCache.stats().verifications).toBe(1990)
  })
})

test('a mismatch is reported by itself after a while, each time, and logged once', async () => {
  const app = await memoryApp({ defaults: ALWAYS })
  for (const value of [1, 2, 2, 2]) await app.smartGet('key', () => value)
  expect(app.smartCache.stats().mismatches).toBe(0)
  await until(() => app.smartCache.stats().mismatches === 3)
  expect(app.logs).toHaveLength(1)
})

test('a mismatch counts even if the entry has expired and been replaced since', async () => {
  const advance = stopClock()
  const app = await memoryApp({ defaults: { verify: 1, ttl: '1s' } })
  const mismatches = mismatchesOf(app)
  for (const value of [1, 1, 2]) await app.smartGet('key', () => value)
  advance(1000)
  await app.smartGet('key', () => 2)
  expect(await mismatches()).toHaveLength(1)
})

test.each([
  ['the order of properties', { a: 1, b: 2 }, { b: 2, a: 1 }, undefined],
  ['an ignored name, at any depth', { at: 1, rows: [{ at: 1 }] }, { rows: [{ at: 2 }] }, undefined],
  ['a property beside an ignored one', { at: 1, n: 1 }, { at: 2, n: 2 }, 'n'],
  ['a longer list', [1], [1, 2], '[1]'],
  ['a missing property', { a: { b: 1 } }, { a: {} }, 'a.b'],
  ['dates', { on: new Date(1) }, { on: new Date(2) }, 'on'],
  ['bytes', { file: Buffer.from('a') }, { file: Buffer.from('b') }, 'file'],
  ['a Map', new Map([['secret', 1]]), new Map([['secret', 2]]), '[0][1]'],
  ['a Set', new Set(['secret']), new Set(['other']), '[0]'],
  ['kinds', { a: [] }, { a: {} }, 'a'],
  ['a value and none', { a: 1 }, undefined, ''],
  [
    'under names that are data',
    { 'a@b.example': { a9f3k2: { line2: 1 } } },
    { 'a@b.example': { a9f3k2: {} } },
    '*.*.line2',
  ],
  ['the last of 200,000 rows', list(200_000, () => 0), list(200_000, (n) => Number(n === 199_999)), '[199999]'],
])('comparing %s', async (_, stored, made, path) => {
  const app = await memoryApp({ defaults: { verify: 1, verifyIgnore: ['at'] } })
  const mismatches = mismatchesOf(app)
  for (const value of [stored, made]) await app.smartGet('key', () => value)
  expect((await mismatches()).map((each) => each.path)).toEqual(path === undefined ? [] : [path])
})

test('a path is at most 200 characters', async () => {
  const app = await memoryApp({ defaults: ALWAYS })
  const mismatches = mismatchesOf(app)
  for (const leaf of [1, 2]) await app.smartGet('key', () => list(100, () => 0).reduce((inner) => ({ inner }), leaf))
  expect((await mismatches())[0].path).toHaveLength(200)
})

test('the rate is a share of the hits, and may depend on the name', async () => {
  const app = await memoryApp({ defaults: { verify: (name) => ({ some: 0.25 })[name] } })
  for (const name of ['some', 'none']) for (let n = 0; n <= 2000; n++) await app.smartGet(name, { name }, () => 1)
  const { some, none } = app.smartCache.statsByName()
  expect(Math.abs(some.verifications - 500)).toBeLessThan(150)
  expect([some.hits, none.hits, none.verifications]).toEqual([2000, 2000, 0])
})

test('a 4xx error is an answer: the caller gets it, and it is a mismatch', async () => {
  sampleEveryHit()
  const app = await memoryApp({ defaults: SAMPLED })
  const mismatches = mismatchesOf(app)
  await app.smartGet('key', () => 1)
  await expect(app.smartGet('key', failing({ statusCode: 404 }))).rejects.toThrow('down')
  expect(await mismatches()).toMatchObject([{ path: '' }])
})

test('without its server, a caller gets its own result and nothing is compared', async () => {
  const app = await startApp({ servers: `127.0.0.1:${await freePort()}`, defaults: ALWAYS })
  const mismatches = mismatchesOf(app)
  for (const value of [1, 2]) expect(await app.smartGet('key', () => value)).toBe(value)
  expect([await mismatches(), app.smartCache.stats()]).toMatchObject([[], { hits: 1, verifications: 0 }])
})

test('a result that the generator skips is not compared', async () => {
  const app = await memoryApp({ defaults: ALWAYS })
  const mismatches = mismatchesOf(app)
  await app.smartGet('key', () => 'whole')
  expect(await app.smartGet('key', ({ skip }) => skip() ?? 'partial')).toBe('partial')
  expect([await mismatches(), app.smartCache.stats().verifications]).toEqual([[], 0])
})

test.each([
  ['an old value', () => 'old'],
  ['no row yet', failing({ statusCode: 404 })],
])('within replicaLag, a source that has %s is no mismatch', async (_, replica) => {
  const app = await memoryApp({ defaults: { verify: 1, replicaLag: '5s' } })
  const mismatches = mismatchesOf(app)
  await app.smartCache.set('key', 'new')
  await app.smartGet('key', replica).catch(() => {})
  expect([await mismatches(), app.smartCache.stats().hits]).toEqual([[], 1])
})

describe('below 1', () => {
  async function sampledApp(options, policy) {
    sampleEveryHit()
    const app = await memoryApp({ defaults: { ...SAMPLED, ...policy }, ...options })
    for (const key of ['a', 'b']) await app.smartGet(key, () => 'stored')
    return app
  }

  test('a key is verified by one caller at a time', async () => {
    const [app, slow] = [await sampledApp(), manualGenerator()]
    const herd = list(1000, () => app.smartGet('a', slow))
    expect(new Set(await Promise.all(herd.slice(1)))).toEqual(new Set(['stored']))
    ;(await slow.run(0)).open('own')
    expect([await herd[0], slow.runs.length]).toEqual(['own', 1])
  })

  test('it counts towards maxGenerations, and is skipped when that is used up', async () => {
    const [app, slow] = [await sampledApp({ maxGenerations: 1 }), manualGenerator()]
    const verifying = app.smartGet('a', slow)
    const run = await slow.run(0)
    expect(await app.smartGet('b', unreachable)).toBe('stored')
    const queued = app.smartGet('c', () => 'made')
    await until(() => app.smartCache.stats().queued === 1)
    run.open('own')
    expect([await verifying, await queued]).toEqual(['own', 'made'])
  })

  test('a run that fails gives the entry, and is logged', async () => {
    const app = await sampledApp()
    expect(await app.smartGet('a', failing())).toBe('stored')
    expect(await app.smartGetMany(['a', 'b'], failing())).toEqual(['stored', 'stored'])
    expect(app.logs).toMatchObject([{ key: 'a', err: { message: 'down' } }])
  })

  test('a run that hangs gives the entry and frees its slot after generationTime', async () => {
    const app = await sampledApp({ maxGenerations: 1 })
    expect(await app.smartGet('a', { generationTime: '20ms' }, () => gate().promise)).toBe('stored')
    expect(await app.smartGet('c', () => 'made')).toBe('made')
  })

  test('a run that closing aborts gives the entry', async () => {
    const [app, slow] = [await sampledApp(), manualGenerator()]
    const verifying = app.smartGet('a', slow)
    const run = await slow.run(0)
    await app.close()
    run.fail(run.context.signal.reason)
    expect(await verifying).toBe('stored')
  })

  test('a stale hit is not verified, so background still answers at once', async () => {
    const [app, slow] = [await sampledApp({}, { background: true }), manualGenerator()]
    await app.smartCache.delete('a', { soft: true })
    expect([await app.smartGet('a', slow), await app.smartGet('a', slow)]).toEqual(['stored', 'stored'])
    ;(await slow.run(0)).open('new')
    expect(slow.runs).toHaveLength(1)
  })
})

describe('with 1, no caller is answered from the cache', () => {
  test('not with an old value, by background or for a failure', async () => {
    const app = await memoryApp({ defaults: { verify: 1, background: true, errorTtl: '1m' } })
    await app.smartGet('key', () => 'old')
    await expect(app.smartGet('key', failing())).rejects.toThrow('down')
    await app.smartCache.delete('key', { soft: true })
    expect(await app.smartGet('key', () => 'new')).toBe('new')
    await app.smartCache.delete('key', { soft: true })
    await expect(app.smartGet('key', failing())).rejects.toThrow('down')
    expect(await app.smartGet('key', () => 'newer')).toBe('newer')
  })

  test("not with another's result, error or slowness", async () => {
    const [app, slow] = [await memoryApp({ defaults: { verify: 1, errorTtl: '1m' } }), manualGenerator()]
    const firsts = Promise.allSettled(['good', 'bad'].map((key) => app.smartGet(key, slow)))
    await slow.run(1)
    const seconds = ['good', 'bad'].map((key) => app.smartGet(key, () => 'own'))
    await waiting(app, 2)
    expect(await app.smartGet('good', { maxWait: '1ms' }, () => 'own')).toBe('own')
    slow.runs[0].open('theirs')
    slow.runs[1].fail(new Error('theirs'))
    await firsts
    expect([...(await Promise.all(seconds)), await app.smartGet('bad', () => 'own')]).toEqual(['own', 'own', 'own'])
  })
})

describe('with nested', () => {
  const start = () => memoryApp({ nested: true, maxGenerations: 1, defaults: ALWAYS })

  test('a late invalidation of the inner entry explains the outer one too', async () => {
    const app = await start()
    const mismatches = mismatchesOf(app)
    const page = (name) => app.smartGet('page', () => app.smartGet('user', () => name))
    expect([await page('Ann'), await page('Bea')]).toEqual(['Ann', 'Bea'])
    await app.smartCache.delete('user')
    expect([await mismatches(), app.smartCache.stats().verifications]).toEqual([[], 2])
  })

  test('an outer entry takes the tags of the run that it was made from', async () => {
    const app = await start()
    const user = (team) => app.smartGet('user', ({ addTags }) => addTags(team) ?? team)
    await user('reds')
    await app.smartGet('page', () => user('blues'))
    await app.smartCache.invalidateTags('blues')
    expect(await app.smartCache.peek('page')).toBeUndefined()
  })

  test.each([SAMPLED, { bypass: true }])('with %o, skip() and setTtl() still bind the outer entry', async (policy) => {
    const advance = stopClock()
    sampleEveryHit()
    const app = await memoryApp({ nested: true })
    await app.smartGet('user', () => 'whole')
    await app.smartGet('skipped', () => app.smartGet('user', policy, ({ skip }) => skip() ?? 'partial'))
    await app.smartGet('brief', () => app.smartGet('user', policy, ({ setTtl }) => setTtl('1s') ?? 'partial'))
    advance(1000)
    expect(await app.smartCache.peek('skipped')).toBeUndefined()
    expect(await app.smartCache.peek('brief')).toMatchObject({ fresh: false })
  })

  test('a cycle is still an error', async () => {
    const app = await start()
    const get = () => app.smartGet('key', get)
    await expect(get()).rejects.toMatchObject({ code: 'FST_DOGPILE_CYCLE' })
  })
})

test.each([
  [{ verify: 2 }, 'verify'],
  [{ verify: true }, 'verify'],
  [{ verify: Number.NaN }, 'verify'],
  [{ verify: () => '1' }, 'verify()'],
  [{ verify: async () => 1 }, 'verify'],
  [{ verifyIgnore: 'at' }, 'verifyIgnore'],
  [{ bypass: 'false' }, 'bypass'],
  [{ bypass: async () => false }, 'bypass'],
  [{ name: '' }, 'name'],
  [{ name: 7 }, 'name'],
  [{ name: 'n'.repeat(201) }, 'name'],
])('%o is refused', async (policy, option) => {
  const app = await memoryApp()
  const refusal = { code: 'FST_DOGPILE_INVALID_OPTION', message: expect.stringContaining(option) }
  await expect(app.smartGet('key', policy, unreachable)).rejects.toMatchObject(refusal)
  await expect(app.smartGetMany(['key'], policy, unreachable)).rejects.toMatchObject(refusal)
})
