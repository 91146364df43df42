import { expect, test } from 'vitest'
import { cachingApp, oneRoute, statusOf } from './app'

const MONDAY = 'Mon, 01 Jan 2024 00:00:00 GMT'

/** Answers HEAD and conditions itself, as a file server does. */
const diligent =
  (extra = {}) =>
  (request, reply) => {
    reply.headers({ etag: '"v1"', 'last-modified': MONDAY, ...extra }).type('text/plain')
    if (request.headers['if-none-match'] || request.headers['if-modified-since']) return reply.code(304).send()
    if (request.headers.range) return reply.code(206).send('from the handler')
    return reply.send(request.method === 'HEAD' ? undefined : '0123456789')
  }

test.each([['GET'], [['GET', 'HEAD']]])(
  'after a first request by HEAD to a %j route, GET has the body',
  async (method) => {
    const methods = []
    const route = await oneRoute({}, diligent(), {
      method,
      onResponse: async (request) => void methods.push(request.method),
    })
    const head = await route.get('/', {}, 'HEAD')
    expect(head.headers['content-length']).toBe('10')
    expect([await route.body(), route.runs]).toEqual(['0123456789', 1])
    expect(methods[0]).toBe('HEAD')
  },
)

test('a HEAD route with its own handler never answers a GET', async () => {
  const app = await cachingApp()
  const config = { cache: { ttl: 60 } }
  app.head('/', { config }, (_request, reply) => reply.type('text/plain').header('content-length', 4).send())
  app.get('/', { config }, async () => 'page')
  const heads = [await app.inject({ method: 'HEAD', url: '/' }), await app.inject({ method: 'HEAD', url: '/' })]
  expect(heads.map((each) => each.headers['content-length'])).toEqual(['4', '4'])
  expect(statusOf(heads[1])).toContain('hit')
  expect((await app.inject('/')).body).toBe('page')
})

test.each([{ 'if-none-match': '"v1"' }, { 'if-modified-since': MONDAY }])(
  'after a first request with %j gets 304, a plain one has the body',
  async (condition) => {
    const route = await oneRoute({}, diligent())
    for (const response of [await route.get('/', condition), await route.get('/', condition)]) {
      expect([response.statusCode, response.body, response.headers.etag]).toEqual([304, '', '"v1"'])
      expect(Object.keys(response.headers).filter((name) => name.startsWith('content-'))).toEqual([])
    }
    expect([await route.body(), route.runs]).toEqual(['0123456789', 1])
  },
)

test.each([
  [{ 'if-none-match': 'W/"v1"' }, 304],
  [{ 'if-none-match': '"a,b" , "v1"' }, 304],
  [{ 'if-none-match': '*' }, 304],
  [{ 'if-none-match': '"v2"' }, 200],
  [{ 'if-none-match': '"v2"', 'if-modified-since': MONDAY }, 200],
  [{ 'if-modified-since': 'Tuesday, 02-Jan-24 00:00:00 GMT' }, 304],
  [{ 'if-modified-since': 'Mon Jan  1 00:00:00 2024' }, 304],
  [{ 'if-modified-since': 'Sun, 31 Dec 2023 23:59:59 GMT' }, 200],
  [{ 'if-modified-since': '2050' }, 200],
])('%j is answered with %i', async (condition, status) => {
  const route = await oneRoute({}, diligent())
  await route.get()
  expect((await route.get('/', condition)).statusCode).toBe(status)
})

test('our ETag follows the body, and validates across generations', async () => {
  const route = await oneRoute({}, (_request, _reply, run) => (run < 3 ? 'same' : 'changed'))
  const condition = { 'if-none-match': (await route.get()).headers.etag }
  for (const status of [304, 200]) {
    await route.makeStale()
    expect((await route.get('/', condition)).statusCode).toBe(status)
  }
})

test('a response that is not stored still honours the conditions hidden from its handler', async () => {
  const route = await oneRoute({}, diligent({ 'cache-control': 'private' }))
  expect((await route.get('/', { 'if-none-match': '"v1"' })).statusCode).toBe(304)
})

test('a stored 404 is never a 304', async () => {
  const route = await oneRoute({}, (_request, reply) => reply.code(404).send('gone'))
  await route.get()
  expect((await route.get('/', { 'if-none-match': '*' })).statusCode).toBe(404)
})

test.each([
  ['precondition', { 'if-match': '"v1"' }],
  ['precondition', { 'if-unmodified-since': MONDAY }],
  ['upgrade', { upgrade: 'websocket' }],
])('%s: %j is left to the handler', async (reason, headers) => {
  const route = await oneRoute()
  await route.get()
  expect(statusOf(await route.get('/', headers))).toBe(`dogpile; fwd=bypass; detail=${reason}`)
})

test('a Range request never starts a generation', async () => {
  const route = await oneRoute({}, diligent({ 'accept-ranges': 'bytes' }))
  expect(statusOf(await route.get('/', { range: 'bytes=0-1' }))).toBe('dogpile; fwd=bypass; detail=range')
  expect(statusOf(await route.get())).toBe('dogpile; fwd=uri-miss; stored')
  await route.makeStale()
  expect(await route.body('/', { range: 'bytes=0-1' })).toBe('from the handler')
  expect(route.app.smartCache.stats().generations).toBe(1)
})

test.each([
  [{ range: 'bytes=2-4' }, '234', 'bytes 2-4/10'],
  [{ range: 'bytes=8-' }, '89', 'bytes 8-9/10'],
  [{ range: 'bytes=8-99' }, '89', 'bytes 8-9/10'],
  [{ range: 'bytes=-3' }, '789', 'bytes 7-9/10'],
  [{ range: 'bytes=10-' }, 'from the handler', undefined],
  [{ range: 'bytes=0-1,4-5' }, 'from the handler', undefined],
  [{ range: 'bytes=0-1', 'if-range': '"v0"' }, 'from the handler', undefined],
])('%j on a fresh response gets %j', async (headers, body, range) => {
  const route = await oneRoute({}, diligent({ 'accept-ranges': 'bytes' }))
  await route.get()
  const response = await route.get('/', headers)
  expect([response.statusCode, response.body, response.headers['content-range']]).toEqual([206, body, range])
})

test('a Range request to a route that offers no ranges gets the whole hit', async () => {
  const route = await oneRoute()
  await route.get()
  const response = await route.get('/', { range: 'bytes=0-1' })
  expect([response.statusCode, response.body]).toEqual([200, 'run 1'])
})

test('a Range request reaches a handler that sends later', async () => {
  const route = await oneRoute({}, (_request, reply) => void setImmediate(() => reply.send('late')))
  expect(await route.body('/', { range: 'bytes=0-1' })).toBe('late')
})

test.each(['GET', 'HEAD'])('onSend hooks see the whole response before a %s gets 304, hit or miss', async (method) => {
  const onSend = async (_request, reply, page) => {
    if (reply.statusCode === 200) reply.header('cache-control', 'max-age=5')
    return page.toUpperCase()
  }
  const route = await oneRoute({}, (_request, reply) => reply.header('etag', '"v1"').send('page'), { onSend })
  const revalidate = async () => {
    const { statusCode, headers, body } = await route.get('/', { 'if-none-match': '"v1"' }, method)
    const { age, date, 'cache-status': status, ...rest } = headers
    return { statusCode, body, headers: rest }
  }
  const miss = await revalidate()
  expect(miss).toMatchObject({ statusCode: 304, body: '', headers: { 'cache-control': 'max-age=5' } })
  expect([await revalidate(), route.runs]).toEqual([miss, 1])
})
