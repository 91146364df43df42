import { describe, expect, test } from 'vitest'
import { localServer } from './memcached/support/local-server'
import { manualGenerator, startApp } from './support/stores'

describe('enabled: false', () => {
  test('opens no store, and caches and shares nothing', async () => {
    const server = await localServer(() => {})
    const app = await startApp({ enabled: false, servers: server.address, nested: true, defaults: { ttl: 60 } })
    let runs = 0
    const count = async () => ++runs
    app.get('/route', { config: { cache: true } }, count)
    app.get('/reply', (_, reply) => reply.cached('k', count))
    const ask = () => [
      app.smartGet('k', count),
      app.smartCache.refresh('k', count),
      app.smartGetMany(['k', 'j'], async () => new Map([['k', await count()]])).then(([value]) => value),
      ...['/route', '/reply'].map(async (url) => (await app.inject(url)).json()),
    ]
    expect(new Set(await Promise.all([...ask(), ...ask()])).size).toBe(10)
    for (const url of ['/route', '/reply'])
      expect((await app.inject(url)).headers['cache-status']).toBe('dogpile; fwd=bypass; detail=disabled')

    const { smartCache } = app
    await Promise.all([
      smartCache.delete('k'),
      smartCache.invalidateTags('t'),
      smartCache.purge('/'),
      smartCache.clear(),
    ])
    await smartCache.set('k', 'v')
    expect([await smartCache.peek('k'), smartCache.client, server.sockets]).toEqual([undefined, undefined, []])
  })

  test('values still come back in their stored form', async () => {
    const app = await startApp({ enabled: false })
    class User {
      at = new Date(5)
    }
    expect(await app.smartGet('k', () => new User())).toStrictEqual({ at: new Date(5) })
    await expect(app.smartGet('k', () => () => {})).rejects.toMatchObject({ code: 'FST_DOGPILE_UNSERIALIZABLE' })
  })

  test("a generator's signal still aborts when the app closes", async () => {
    const app = await startApp({ enabled: false })
    const slow = manualGenerator()
    void app.smartGet('k', slow)
    const { context } = await slow.run(0)
    await app.close()
    expect(context.signal.reason.code).toBe('FST_DOGPILE_CLOSED')
  })

  test.each([
    [{ servers: 'host:port' }],
    [{ servers: '127.0.0.1:1', client: { servers: '127.0.0.1:2' } }],
    [{ defaults: { ttl: 'soon' } }],
    [{ maxGenerations: 0 }],
  ])('the options %j are still refused', async (options) => {
    await expect(startApp({ enabled: false, ...options })).rejects.toMatchObject({ code: 'FST_DOGPILE_INVALID_OPTION' })
  })
})
