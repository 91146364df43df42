import { describe, expect, test } from 'vitest'
import { failing, onEachStore, startApp, stopClock, unreachable, useMemcached } from '../support/stores'

const POLICY = { ttl: 60, errorTtl: 5, tags: ['t'] }

onEachStore('errorTtl', (start) => {
  test.each([500, 404])('a %i is remembered so long, and callers get it without generating', async (statusCode) => {
    const advance = stopClock()
    const app = await start()
    const [generate, events] = [failing({ statusCode }), []]
    app.smartCache.on('rememberedError', (event) => events.push(event))
    for (const wait of [0, 0, 4999]) {
      advance(wait)
      await expect(app.smartGet('k', POLICY, generate)).rejects.toMatchObject({ statusCode })
    }
    expect(generate).toHaveBeenCalledTimes(1)
    expect(events).toMatchObject(Array(2).fill({ key: 'k', error: { statusCode } }))
    advance(1)
    expect(await app.smartGet('k', POLICY, () => 'v')).toBe('v')
  })

  test('it holds for batches, routes and reply.cached', async () => {
    stopClock()
    const app = await start({ defaults: POLICY })
    const generate = failing({ statusCode: 502 })
    app.get('/route', { config: { cache: true } }, generate)
    app.get('/reply', (_, reply) => reply.cached('k', generate))
    for (let round = 0; round < 3; round++) {
      await expect(app.smartGetMany([1, 2], generate)).rejects.toThrow('down')
      for (const url of ['/route', '/reply']) expect((await app.inject(url)).statusCode).toBe(502)
    }
    expect(generate).toHaveBeenCalledTimes(3)
  })

  test("on a route whose responses are each their own caller's, so is an error", async () => {
    const app = await start({ defaults: POLICY })
    app.get('/', { config: { cache: true } }, async ({ headers }, reply) => {
      if (headers.who === 'bob') throw new Error('No ledger for bob')
      return reply.header('cache-control', 'private').send(headers.who)
    })
    const statuses = []
    for (const who of ['ann', 'bob', 'ann'])
      statuses.push((await app.inject({ url: '/', headers: { who } })).statusCode)
    expect(statuses).toEqual([200, 500, 200])
  })

  test('a caller without it, and a refresh, generate all the same', async () => {
    const app = await start()
    for (const key of ['a', 'b']) await expect(app.smartGet(key, POLICY, failing())).rejects.toThrow('down')
    expect([await app.smartGet('a', () => 'v'), await app.smartCache.refresh('b', POLICY, () => 'v')]).toEqual([
      'v',
      'v',
    ])
  })
})

describe('errorTtl, across processes', () => {
  const memcached = useMemcached()

  test.each([
    ['delete', (cache) => cache.delete('k')],
    ['a soft delete', (cache) => cache.delete('k', { soft: true })],
    ['a tag', (cache) => cache.invalidateTags('t')],
    ['a tag that the generator added', (cache) => cache.invalidateTags('added')],
    ['clear', (cache) => cache.clear()],
    ['set', (cache) => cache.set('k', 'v')],
  ])('%s from another process ends it, and an unrelated invalidation does not', async (_, invalidate) => {
    stopClock()
    const options = memcached.options()
    const [app, other] = [await startApp(options), await startApp(options)]
    const generate = failing({ statusCode: 404 })
    await expect(app.smartGet('k', POLICY, ({ addTags }) => addTags('added') ?? generate())).rejects.toThrow('down')
    await other.smartCache.delete('unrelated')
    await expect(app.smartGet('k', POLICY, unreachable)).rejects.toThrow('down')
    await invalidate(other.smartCache)
    expect(await app.smartGet('k', POLICY, () => 'v')).toBe('v')
  })
})
