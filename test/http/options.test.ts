import { expect, test } from 'vitest'
import dogpile from '../../src/plugin'
import { bareApp, cachingApp, statusOf } from './app'

const page = async () => 'page'

test.each([
  ['yes', 'config.cache'],
  [null, 'config.cache'],
  [true, 'config.cache.ttl'],
  [{ ttl: 'header' }, 'config.cache.ttl'],
  [{ ttl: 1, varies: [] }, 'config.cache.varies'],
  [{ ttl: 1, background: 'soon' }, 'config.cache.background'],
  [{ ttl: 1, user: () => 1, shared: true }, 'config.cache.user'],
  [{ ttl: 1, vary: 'accept' }, 'config.cache.vary'],
  [{ ttl: 1, vary: ['a, b'] }, 'config.cache.vary[0]'],
  [{ ttl: 1, vary: ['*'] }, 'config.cache.vary[0]'],
  [{ ttl: 1, query: [1] }, 'config.cache.query[0]'],
  [{ ttl: 1, key: 'a' }, 'config.cache.key'],
  [{ ttl: 1, statuses: [200, 304] }, 'config.cache.statuses[1]'],
  [{ ttl: 1, tags: 'a' }, 'config.cache.tags'],
  [{ ttl: 1, cacheControl: 60 }, 'config.cache.cacheControl'],
  [{ ttl: 1, cacheControl: 'public; max-age=60' }, 'config.cache.cacheControl'],
  [{ ttl: 1, cacheControl: 'public\r\nx: y' }, 'config.cache.cacheControl'],
  [{ ttl: 'headers', cacheControl: 'public' }, 'config.cache.cacheControl'],
  [{ ttl: 1, user: () => 1, cacheControl: 'max-age=60' }, 'config.cache.cacheControl'],
  [{ ttl: 1, user: () => 1, cacheControl: 'private="x-name"' }, 'config.cache.cacheControl'],
  [{ ttl: 1, omitHeaders: 'x-id' }, 'config.cache.omitHeaders'],
  [{ ttl: 1, omitHeaders: ['Set-Cookie'] }, 'config.cache.omitHeaders'],
  [{ ttl: 1, omitHeaders: ['vary'] }, 'config.cache.omitHeaders'],
  [{ ttl: 'headers', omitHeaders: ['x-control'], controlHeaders: ['X-Control'] }, 'config.cache.omitHeaders'],
  [{ ttl: 1, maxTtl: 1 }, 'config.cache.maxTtl'],
  [{ ttl: 'headers', maxTtl: 'long' }, 'config.cache.maxTtl'],
  [{ ttl: 1, controlHeaders: ['cdn-cache-control'] }, 'config.cache.controlHeaders'],
  [{ ttl: 1, encodings: ['zip'] }, 'config.cache.encodings[0]'],
])('%j is refused at start-up, naming the route and %s', async (cache, name) => {
  const app = await cachingApp()
  expect(() => app.get('/a', { config: { cache } }, page)).toThrow(
    expect.objectContaining({
      code: 'FST_DOGPILE_INVALID_OPTION',
      message: expect.stringContaining(`"GET /a ${name}"`),
    }),
  )
})

test.each([
  [{ ignoreCookies: '_ga' }, 'ignoreCookies'],
  [{ ignoreCookies: [''] }, 'ignoreCookies[0]'],
  [{ ignoreQuery: [/a/, 1] }, 'ignoreQuery[1]'],
])('the plugin refuses %j', async (options, name) => {
  await expect(cachingApp(options)).rejects.toThrow(`Invalid option "${name}"`)
})

test('true takes the defaults, which turn caching on for no other route', async () => {
  const app = await cachingApp({ defaults: { ttl: '1h', background: true } })
  let runs = 0
  app.get('/true', { config: { cache: true } }, async () => `run ${++runs}`)
  app.get('/false', { config: { cache: false } }, page)
  app.get('/none', page)
  await app.inject('/true')
  expect(statusOf(await app.inject('/true'))).toMatch(/hit; ttl=3[56]\d\d$/)
  await app.smartCache.purge('/true', { soft: true })
  expect((await app.inject('/true')).body).toBe('run 2')
  expect([statusOf(await app.inject('/false')), statusOf(await app.inject('/none'))]).toEqual([undefined, undefined])
  expect(app.warnings()).toEqual([])
})

test('the plugin adds no hook to any route, and leaves the handler of an uncached one alone', async () => {
  const app = await cachingApp()
  app.get('/cached', { config: { cache: { ttl: 1 } } }, page)
  app.get('/plain', async function plain(request) {
    return request.routeOptions.handler.name
  })
  expect((await app.inject('/plain')).body).toBe('bound plain')
  expect(app.printRoutes({ method: 'GET', includeHooks: true })).not.toContain('•')
})

test('one config object serves many routes', async () => {
  const app = await cachingApp()
  const options = Object.freeze({ config: Object.freeze({ cache: { ttl: 60 } }) })
  for (const url of ['/a', '/b']) app.get(url, options, async () => url)
  for (const url of ['/a', '/b']) expect(statusOf(await app.inject(url))).toContain('stored')
})

test('only GET and HEAD are cached', async () => {
  const app = await cachingApp()
  const config = { cache: { ttl: 60 } }
  app.all('/all', { config }, async (request) => request.method)
  app.post('/post', { config }, page)
  for (const method of ['POST', 'GET', 'POST', 'OPTIONS'])
    expect((await app.inject({ method, url: '/all' })).body).toBe(method)
  expect(statusOf(await app.inject('/all'))).toContain('hit')
  expect(app.warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_METHOD .*\/post/)])
})

test('a GET with a body that the app reads bypasses', async () => {
  const app = await cachingApp()
  app.addHttpMethod('GET', { hasBody: true, overrideExisting: true })
  app.get('/', { config: { cache: { ttl: 60 } } }, async (request) => request.body)
  for (const payload of [{ a: 1 }, { a: 2 }]) expect((await app.inject({ url: '/', payload })).json()).toEqual(payload)
})

test('a route declared before the plugin has loaded gets a warning at start-up', async () => {
  const app = bareApp()
  const config = { cache: { ttl: 60 } }
  app.register(dogpile, { servers: 'memory' })
  app.get('/early', { config }, page)
  app.get('/uncached', page)
  app.register(async (child) => child.get('/late', { config }, page))
  await app.ready()
  expect(app.warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_MISSED_ROUTE .*\/early.*await/)])
})

test("options may be a class's instance, for a route, the plugin and a value", async () => {
  class PerAddress {
    #prefix = 'address '
    ttl = 60
    user({ ip }) {
      return this.#prefix + ip
    }
  }
  const app = bareApp()
  await app.register(dogpile, Object.create({ servers: 'memory', credentialHeaders: ['x-token'] }))
  app.get('/', { config: { cache: new PerAddress() } }, async ({ ip }) => ip)
  app.get('/token', { config: { cache: { ttl: 60 } } }, async ({ headers }) => headers['x-token'])
  for (const who of ['127.0.0.2', '127.0.0.3']) {
    expect((await app.inject({ url: '/', remoteAddress: who })).body).toBe(who)
    expect((await app.inject({ url: '/token', headers: { 'x-token': who } })).body).toBe(who)
  }
  await app.smartGet('k', Object.create({ tags: ['t'] }), () => 'old')
  await app.smartCache.invalidateTags('t')
  expect(await app.smartCache.peek('k')).toBeUndefined()
})
