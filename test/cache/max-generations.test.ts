import { expect, test } from 'vitest'
import { manualGenerator, onEachStore, stopClock, unreachable, waiting } from '../support/stores'
import { times } from '../support/times'
import { gate, until } from '../support/until'

const queued = (app, count = 1) => until(() => app.smartCache.stats().queued >= count, { every: 1 })

onEachStore('maxGenerations', (start) => {
  /** An app whose one slot is taken until `free()`. */
  async function busy(options) {
    const app = await start({ maxGenerations: 1, ...options })
    const slow = manualGenerator()
    const first = app.smartGet('first', { generationTime: '1h' }, slow)
    const run = await slow.run(0)
    return { app, free: () => run.open('v') ?? first }
  }

  test('after a soft invalidation of 300 keys, so many regenerate and nobody else waits', async () => {
    const app = await start({ maxGenerations: 5 })
    const askAll = (generate) => Array.from({ length: 300 }, (_, key) => app.smartGet(key, { tags: ['t'] }, generate))
    await Promise.all(askAll(() => 'old'))
    await app.smartCache.invalidateTags('t', { soft: true })
    const before = app.smartCache.stats()
    const slow = manualGenerator()

    const calls = askAll(slow)
    await until(() => slow.runs.length === 5 && app.smartCache.stats().staleHits === 295)
    for (const run of slow.runs) run.open('new')

    expect((await Promise.all(calls)).filter((value) => value === 'new')).toHaveLength(5)
    expect(app.smartCache.stats().waits).toBe(before.waits)
  })

  test('callers with no old value queue in order, one for each key', async () => {
    const { app, free } = await busy()
    const [order, events] = [[], []]
    app.smartCache.on('queued', (event) => events.push(event))
    const calls = []
    for (const key of ['c', 'a', 'c', 'b']) {
      calls.push(app.smartGet(key, () => order.push(key) && key))
      await waiting(app, calls.length)
    }
    expect(order).toEqual([])
    await free()
    expect(await Promise.all(calls)).toEqual(['c', 'a', 'c', 'b'])
    expect(order).toEqual(['c', 'a', 'b'])
    expect(events).toEqual([
      { name: 'other', key: 'c', length: 1 },
      { name: 'other', key: 'a', length: 2 },
      { name: 'other', key: 'b', length: 3 },
    ])
  })

  test('callers of a key that was cleared share one place in the queue, however long it takes', async () => {
    const app = await start({ maxGenerations: 1 })
    await app.smartGet('k', () => 'old')
    await app.smartCache.clear()
    let runs = 0
    const hanging = app.smartGet('slow', { generationTime: '300ms' }, () => gate().promise)
    await Promise.race([hanging, until(() => app.smartCache.stats().misses === 2)])
    expect(new Set(await times(20, () => app.smartGet('k', () => ++runs)))).toEqual(new Set([1]))
    expect(app.smartCache.stats().queued).toBe(1)
  })

  test('an inner generation that goes on in the background keeps the slot of its outer one', async () => {
    const app = await start({ maxGenerations: 1 })
    await app.smartGet('user', () => 'old')
    await app.smartCache.delete('user', { soft: true })
    const slow = manualGenerator()
    expect(await app.smartGet('page', () => app.smartGet('user', { background: true }, slow))).toBe('old')
    const next = app.smartGet('next', () => 'v')
    await queued(app)
    ;(await slow.run(0)).open('new')
    expect(await next).toBe('v')
  })

  test('the queue ends at maxWait, and a waiter with more patience takes the place', async () => {
    const { app, free } = await busy()
    const hasty = app.smartGet('k', { maxWait: '50ms' }, unreachable)
    const patient = app.smartGet('k', () => 'v')
    await expect(hasty).rejects.toMatchObject({ code: 'FST_DOGPILE_WAIT_TIMEOUT', statusCode: 503 })
    await free()
    expect(await patient).toBe('v')
  })

  test('a value within staleIfError stands in for a queue that took too long', async () => {
    const advance = stopClock()
    const { app } = await busy()
    const policy = { ttl: 1, staleTtl: 0, staleIfError: 60, generationTime: '20ms' }
    await app.smartCache.set('k', 'old', policy)
    advance(2000)
    expect(await app.smartGet('k', policy, unreachable)).toBe('old')
  })

  test('a batch queues as one, and loads once', async () => {
    const { app, free } = await busy()
    const loads = []
    const batch = app.smartGetMany([1, 2, 3], (keys) => loads.push(keys) && new Map(keys.map((key) => [key, key])))
    await queued(app, 3)
    await free()
    expect([await batch, loads]).toEqual([[1, 2, 3], [[1, 2, 3]]])
  })

  test('routes and reply.cached share the limit with values', async () => {
    const { app, free } = await busy()
    let runs = 0
    app.get('/route', { config: { cache: { ttl: 60 } } }, async () => String(++runs))
    app.get('/reply', (_, reply) => reply.cached('k', () => String(++runs)))
    const responses = Promise.all([app.inject('/route'), app.inject('/reply')])
    await queued(app, 2)
    expect(runs).toBe(0)
    await free()
    expect((await responses).map(({ body }) => body).sort()).toEqual(['1', '2'])
  })

  test('generations inside others take no slot, even for a key that is in the queue', async () => {
    const app = await start({ maxGenerations: 1 })
    const leaf = () => app.smartGet('leaf', () => 'leaf')
    const load = async (keys) => new Map(await Promise.all(keys.map(async (key) => [key, await leaf()])))
    const goOn = gate()
    app.get('/', { config: { cache: { ttl: 60 } } }, () => goOn.promise.then(() => app.smartGetMany([1, 2], load)))
    const page = app.inject('/').end()
    await until(() => app.smartCache.stats().misses === 1)
    const outside = leaf()
    await queued(app)
    goOn.open()
    expect([(await page).json(), await outside]).toEqual([['leaf', 'leaf'], 'leaf'])
  })

  test('what a generator leaves running is outside it once it has returned', async () => {
    const app = await start({ maxGenerations: 1 })
    const [goOn, slow] = [gate(), manualGenerator()]
    let stray
    await app.smartGet('outer', () => {
      stray = goOn.promise.then(() => app.smartGet('stray', () => 'v'))
      return 'v'
    })
    const holder = app.smartGet('holder', slow)
    const run = await slow.run(0)
    goOn.open()
    await queued(app)
    run.open('v')
    expect(await Promise.all([holder, stray])).toEqual(['v', 'v'])
  })

  test('a generator that fails or hangs gives its slot up', async () => {
    const app = await start({ maxGenerations: 1 })
    void app.smartGet('hangs', { generationTime: '30ms' }, () => gate().promise)
    const results = await times(3, (key) => app.smartGet(key, () => Promise.reject(key)).catch((error) => error))
    expect(results).toEqual([0, 1, 2])
  })

  test('closing ends the queue', async () => {
    const { app } = await busy()
    const call = app.smartGet('k', unreachable).catch((error) => error.code)
    await queued(app)
    await app.close()
    expect(await call).toBe('FST_DOGPILE_CLOSED')
  })
})
