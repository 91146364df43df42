import { expect, test } from 'vitest'
import { gate, until } from '../support/until'
import { cachingApp, statusOf, times } from './app'

async function appWith(generate, options = {}) {
  const app = await cachingApp()
  app.all('/:id', options, (request, reply) => reply.cached(['user', request.params.id], { ttl: 60 }, generate))
  return app
}

test("a value goes through the route's own schema, with Cache-Status, Age and ETag, behind authentication", async () => {
  let runs = 0
  const app = await appWith(() => ({ run: ++runs, password: 'secret' }), {
    schema: { response: { 200: { type: 'object', properties: { run: {} } } } },
  })
  const get = () => app.inject({ url: '/1', headers: { authorization: 'ann' } })
  const [miss, hit] = [await get(), await get()]
  expect([miss.body, hit.body]).toEqual(['{"run":1}', '{"run":1}'])
  expect([statusOf(miss), statusOf(hit)]).toEqual([
    'dogpile; fwd=uri-miss; stored',
    expect.stringMatching(/^dogpile; hit; ttl=\d+$/),
  ])
  expect(hit.headers).toMatchObject({ age: expect.stringMatching(/^\d+$/), etag: miss.headers.etag })
})

test("it shares smartGet's entries", async () => {
  const app = await appWith(() => 'from the route')
  await app.smartGet(['user', 1], 60, () => 'from smartGet')
  expect([(await app.inject('/1')).body, (await app.inject('/2')).body]).toEqual(['from smartGet', 'from the route'])
  expect(await app.smartGet(['user', 2], 60, () => 'again')).toBe('from the route')
})

test('a matching If-None-Match gets 304 on GET and HEAD only, and only until the value changes', async () => {
  let runs = 0
  const app = await appWith(() => ++runs)
  const headers = { 'if-none-match': (await app.inject('/1')).headers.etag }
  const status = async (method) => (await app.inject({ method, url: '/1', headers })).statusCode
  expect([await status('GET'), await status('HEAD'), await status('POST')]).toEqual([304, 304, 200])
  await app.smartCache.delete(['user', 1])
  expect(await status('GET')).toBe(200)
})

test('preSerialization runs for each request, on a copy of its own', async () => {
  const app = await appWith(() => ({ seenBy: [] }), {
    preSerialization: async (request, _reply, value) => void value.seenBy.push(request.query.who),
  })
  for (const who of ['ann', 'bob']) expect((await app.inject(`/1?who=${who}`)).json()).toEqual({ seenBy: [who] })
})

test('requests wait for one generation', async () => {
  const release = gate()
  const app = await appWith(() => release.promise)
  const responses = times(5, () => app.inject('/1'))
  await until(() => app.smartCache.stats().waits === 4)
  release.open('value')
  expect((await responses).map(statusOf).filter((status) => status.endsWith('collapsed'))).toHaveLength(4)
})

test('failures and bad keys go to the error handler', async () => {
  const app = await appWith(() => Promise.reject(Object.assign(new Error('no such user'), { statusCode: 404 })))
  app.get('/', (request, reply) => reply.cached(['user', request.query.id], 60, () => 'pooled'))
  expect((await app.inject('/1')).statusCode).toBe(404)
  expect((await app.inject('/')).json().code).toBe('FST_DOGPILE_INVALID_KEY')
})

test('it answers a handler that awaits it without returning it', async () => {
  const app = await cachingApp()
  app.get('/', async (_request, reply) => {
    await reply.cached('key', 60, () => 'value')
  })
  expect((await app.inject('/')).body).toBe('value')
})

test('reply.cacheTags tags the value', async () => {
  const app = await cachingApp()
  let runs = 0
  app.get('/', (_request, reply) => reply.cacheTags('users').cached('key', 60, () => ++runs))
  await app.inject('/')
  await app.smartCache.invalidateTags('users')
  expect((await app.inject('/')).body).toBe('2')
})

test('a browser is never told to keep what preSerialization made for its last user', async () => {
  const app = await appWith(() => ({ title: 'news' }), {
    preSerialization: async (request, _reply, value) => ({ ...value, reader: request.headers.who }),
  })
  const { etag } = (await app.inject({ url: '/1', headers: { who: 'ann' } })).headers
  const response = await app.inject({ url: '/1', headers: { who: 'bob', 'if-none-match': etag } })
  expect([response.statusCode, response.body]).toEqual([200, '{"title":"news","reader":"bob"}'])
})

test('the ETag follows the schema, and onSend hooks see the body of a 304', async () => {
  const app = await cachingApp()
  const seen = []
  app.addHook('onSend', async (_request, _reply, payload) => void seen.push(payload))
  for (const name of ['a', 'b']) {
    const schema = { response: { 200: { type: 'object', properties: { [name]: {} } } } }
    app.get(`/${name}`, { schema }, (_request, reply) => reply.cached('key', 60, () => ({ a: 1, b: 2 })))
  }
  const headers = { 'if-none-match': (await app.inject('/a')).headers.etag }
  expect(await app.inject({ url: '/b', headers })).toMatchObject({ statusCode: 200, body: '{"b":2}' })
  expect(await app.inject({ url: '/a', headers })).toMatchObject({ statusCode: 304, body: '' })
  expect(seen).toEqual(['{"a":1}', '{"b":2}', '{"a":1}'])
})

test.each([[undefined], [null], [''], [Buffer.from('bytes')]])('%o has an ETag that gets 304', async (value) => {
  const app = await appWith(() => value)
  const { etag } = (await app.inject('/1')).headers
  expect(etag).toMatch(/^W\//)
  expect((await app.inject({ url: '/1', headers: { 'if-none-match': etag } })).statusCode).toBe(304)
})

test('an error from serializing the value has no Cache-Status, Age or ETag', async () => {
  const app = await cachingApp()
  const schema = { response: { 200: { type: 'object', required: ['id'], properties: { id: { type: 'number' } } } } }
  app.get('/', { schema }, (_request, reply) => reply.cached('key', 60, () => ({})))
  for (const { statusCode, headers } of [await app.inject('/'), await app.inject('/')])
    expect([statusCode, ['cache-status', 'age', 'etag'].filter((name) => name in headers)]).toEqual([500, []])
})
