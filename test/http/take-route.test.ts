import { describe, expect, test } from 'vitest'
import dogpile from '../../src/plugin'
import { cachingApp, oneRoute, statusOf, warned } from './app'

const user = ({ headers }) => headers['x-token']
const adding = (options) => (route) => Object.assign(route.config.cache, options)

describe('an onRoute hook that was added after the plugin', () => {
  const hooked = (hook, cache, handler, more) =>
    oneRoute(cache, handler, { ...more, setup: (app) => void app.addHook('onRoute', hook) })

  test.each([
    ['changes config.cache', adding({ user })],
    ['replaces config', (route) => Object.assign(route, { config: { ...route.config, cache: { ttl: 60, user } } })],
    ['turns caching off', (route) => Object.assign(route.config, { cache: false })],
  ])('counts when it %s', async (_, hook) => {
    const route = await hooked(hook, {}, user)
    for (const token of ['ann', 'bob']) expect(await route.body('/', { 'x-token': token })).toBe(token)
  })

  test.each([
    ['an object', { ttl: 60 }],
    ['true', true],
  ])('that rebuilds config, with %s as its cache, causes no warning', async (_, cache) => {
    const hook = (route) => Object.assign(route, { config: { cache } })
    const route = await hooked(hook, {}, undefined, { plugin: { defaults: { ttl: 60 } } })
    expect([await route.body(), await route.body(), warned(route.app)]).toEqual(['run 1', 'run 1', []])
  })

  test('that changes only GET routes rules their automatic HEAD routes too', async () => {
    const hook = (route) => route.method === 'GET' && adding({ skip: (request) => !!user(request) })(route)
    const route = await hooked(hook, {}, (request) => user(request) ?? 'public')
    await route.get('/', { 'x-token': 'ann' }, 'HEAD')
    expect(await route.body()).toBe('public')
  })

  test('may turn off the automatic HEAD route alone', async () => {
    const route = await hooked((each) => each.method === 'HEAD' && Object.assign(each.config, { cache: false }))
    await route.get()
    expect(statusOf(await route.get('/', {}, 'HEAD'))).toMatch('bypass')
  })

  test('that adds vary has it on a response that bypasses', async () => {
    const handler = (_request, reply) => reply.header('vary', 'origin').send('page')
    const route = await hooked(adding({ vary: ['x-plan'] }), {}, handler)
    expect((await route.get('/', { cookie: 'id=1' })).headers.vary).toBe('origin, x-plan')
  })

  const giveCookie = async (request, reply) => void (user(request) && reply.header('set-cookie', 'id=ann'))
  test.each([
    ['adds vary', adding({ vary: ['x-plan'] }), {}],
    ['replaces the onSend hooks', (route) => Object.assign(route, { onSend: giveCookie }), { vary: ['x-plan'] }],
  ])('that %s does not make a hit with a cookie public', async (_, hook, cache) => {
    const route = await hooked(hook, { ...cache, cacheControl: 'public, max-age=60' }, undefined, {
      onSend: giveCookie,
    })
    await route.get()
    const { headers, body } = await route.get('/', { 'x-token': 'ann' })
    expect([body, headers['set-cookie'], headers['cache-control']]).toEqual(['run 1', 'id=ann', undefined])
  })

  test('that adds encodings leaves no Content-Encoding on an error page', async () => {
    const onSend = async (_request, reply) => {
      if (reply.statusCode === 200) throw new Error('failed')
    }
    const route = await hooked(adding({ encodings: ['gzip'] }), {}, () => 'a'.repeat(500), { onSend })
    const { statusCode, headers } = await route.get('/', { 'accept-encoding': 'gzip' })
    expect([statusCode, headers['content-encoding']]).toEqual([500, undefined])
  })

  test("that sets ttl: 'headers' makes a POST invalidate", async () => {
    const handler = (_request, reply, run) => reply.header('cache-control', 'max-age=60').send(`run ${run}`)
    const route = await hooked(adding({ ttl: 'headers' }), {}, handler)
    route.app.post('/*', { config: { cache: { ttl: 60 } } }, async () => 'changed')
    await route.get()
    await route.get('/', {}, 'POST')
    expect([await route.body(), warned(route.app)]).toEqual(['run 2', []])
  })

  test('that leaves a wrong option fails the start', async () => {
    const route = await hooked(adding({ vary: 'x-plan' }))
    await expect(route.app.ready()).rejects.toMatchObject({ code: 'FST_DOGPILE_INVALID_OPTION' })
  })

  test('and makes a new config does not have an inner registration cache the route again', async () => {
    const app = await cachingApp()
    app.addHook('onRoute', (route) => Object.assign(route, { config: { cache: { ttl: 60, generationTime: '100ms' } } }))
    await app.register(async (scope) => {
      await scope.register(dogpile, { servers: 'memory' })
      scope.get('/', { config: { cache: { ttl: 60 } } }, async () => 'page')
    })
    expect([statusOf(await app.inject('/')), warned(app)]).toEqual(['dogpile; fwd=uri-miss; stored', []])
  })
})

test.each([
  ['an object', (cache) => Object.assign(cache, { query: [] })],
  ['a list', (cache) => cache.query.pop()],
])('a route keeps its options when the app changes %s for its next one', async (_, change) => {
  const app = await cachingApp()
  const cache = { ttl: 60, query: ['name'] }
  app.get('/own', { config: { cache } }, async ({ query }) => query.name)
  change(cache)
  app.get('/public', { config: { cache } }, async () => 'page')
  for (const name of ['ann', 'bob']) expect((await app.inject(`/own?name=${name}`)).body).toBe(name)
})

test("a cached route does not hide an earlier plugin's failure", async () => {
  const app = await cachingApp()
  app.register(() => Promise.reject(new Error('no database')))
  app.get('/', { config: { cache: { ttl: 60 } } }, async () => 'page')
  await expect(app.ready()).rejects.toThrow('no database')
})

test("a prefix's own route is named without the slash that Fastify adds later", async () => {
  const app = await cachingApp()
  app.register(async (scope) => scope.get('/', { config: { cache: { ttl: 60 } } }, async () => 'page'), {
    prefix: '/shop',
  })
  await app.inject({ url: '/shop', headers: { cookie: 'id=1' } })
  expect(app.warnings()).toEqual([expect.stringContaining('The route /shop bypassed')])
})
