import { describe, expect, onTestFinished, test } from 'vitest'
import { createCache } from '../src/create-cache'
import { createLinkedProject } from './package/project'
import { freePort } from './support/memcached'
import { manualGenerator, startApp, unreachable, useMemcached, waiting } from './support/stores'

describe('createCache', () => {
  const memcached = useMemcached()

  test("shares the plugin's entries and locks, and invalidates its routes", async () => {
    const options = memcached.options()
    const [app, worker] = [await startApp(options), await createCache(options)]
    onTestFinished(worker.close)
    const { smartGet, smartGetMany, smartCache } = worker
    let runs = 0
    app.get('/', { config: { cache: { ttl: 60 } } }, async () => ++runs)

    const slow = manualGenerator()
    const generating = smartGet('k', slow)
    const run = await slow.run(0)
    const waiter = app.smartGet('k', unreachable)
    await waiting(app)
    run.open('v')
    expect([await generating, await waiter, await smartGetMany(['k'], unreachable)]).toEqual(['v', 'v', ['v']])

    await app.inject('/')
    await smartCache.purge('/')
    expect((await app.inject('/')).body).toBe('2')
  })

  test('loads no Fastify, by import or require, and lets its process end once closed', async () => {
    const script = `
      import { createRequire } from 'node:module'
      import { createCache } from 'fastify-dogpile/cache'
      const require = createRequire(import.meta.url)
      const { smartGet, close } = await createCache(${JSON.stringify(memcached.options())})
      const value = await smartGet('k', () => 'v')
      await close()
      const loaded = Object.keys(require.cache).filter((path) => /node_modules.fastify(-plugin)?[^-]|dist.http.(?!route.site-options)/.test(path))
      console.log(JSON.stringify([value, loaded, require('fastify-dogpile/cache').createCache === createCache]))`
    expect(await createLinkedProject({ 'job.mjs': script }).node(['job.mjs'])).toEqual({
      code: 0,
      output: '["v",[],true]\n',
    })
  })

  test('logs to the logger that it is given', async () => {
    const lines = []
    const write = (_, message) => lines.push(message)
    const { smartGet, close } = await createCache({
      servers: `127.0.0.1:${await freePort()}`,
      logger: { info: write, warn: write, error: write },
    })
    onTestFinished(close)
    await smartGet('k', () => 'v')
    expect(lines).toEqual([expect.stringContaining('a server is down')])
  })

  test.each([[{ credentialHeaders: ['x'] }], [{ logger: true }], [{ prefix: '/' }]])('refuses %j', async (options) => {
    await expect(createCache({ servers: 'memory', ...options })).rejects.toMatchObject({
      code: 'FST_DOGPILE_INVALID_OPTION',
    })
  })
})
