import { AsyncLocalStorage } from 'node:async_hooks'
import { expect, onTestFinished, test } from 'vitest'
import { startMemcached } from '../support/memcached'
import { gate } from '../support/until'
import { cachingApp, oneRoute, statusOf, times } from './app'

test('a hit differs from a miss only in Cache-Status and Age', async () => {
  const route = await oneRoute({}, (_request, reply, run) => {
    reply.code(203).header('X-List', ['a', 'b']).header('x-number', 7)
    reply.raw.setHeader('X-Raw', 'raw')
    return { run }
  })
  const [miss, hit] = [await route.get(), await route.get()]
  expect(statusOf(miss)).toBe('dogpile; fwd=uri-miss; stored')
  expect(statusOf(hit)).toMatch(/^dogpile; hit; ttl=[3-6]\d$/)
  const { age, date, 'cache-status': _, ...rest } = hit.headers
  expect(age).toMatch(/^\d+$/)
  expect(miss.headers).toEqual({ ...rest, date: expect.any(String), 'cache-status': statusOf(miss) })
  expect(rest).toMatchObject({ 'x-list': ['a', 'b'], 'x-raw': 'raw', etag: expect.stringMatching(/^W\/".+"$/) })
  expect(rest).not.toHaveProperty('cache-control')
  expect([hit.statusCode, hit.body]).toEqual([203, '{"run":1}'])
})

test('requests that find a generation running wait for it', async () => {
  const release = gate()
  const route = await oneRoute({}, () => release.promise)
  const responses = times(20, () => route.get())
  await route.waiting(19)
  release.open('page')
  expect((await responses).map((each) => `${each.body} ${statusOf(each)}`).sort()).toEqual([
    ...Array(19).fill('page dogpile; fwd=uri-miss; collapsed'),
    'page dogpile; fwd=uri-miss; stored',
  ])
})

test('a stale response is served while one request regenerates', async () => {
  const release = gate()
  const route = await oneRoute({}, (_request, _reply, run) => (run === 1 ? 'old' : release.promise))
  await route.get()
  await route.makeStale()
  const regenerating = route.body()
  await route.started(2)
  const other = await route.get()
  expect([other.body, statusOf(other)]).toEqual(['old', expect.stringMatching(/^dogpile; hit; ttl=-\d+$/)])
  release.open('new')
  expect([await regenerating, await route.body()]).toEqual(['new', 'new'])
  await route.makeStale()
  expect(statusOf(await route.get())).toBe('dogpile; fwd=stale; stored')
})

test('another process gets the response from memcached, whatever the URL holds', async () => {
  const memcached = await startMemcached()
  onTestFinished(() => memcached.stop())
  const plugin = { servers: memcached.address, client: { timeout: '10s' } }
  const [first, second] = [await oneRoute({}, undefined, { plugin }), await oneRoute({}, undefined, { plugin })]
  const urls = ['/a%0d%0aflush_all%0d%0a', '/%20%00', `/?${'x'.repeat(5000)}1`, `/?${'x'.repeat(5000)}2`]
  for (const url of urls) await first.get(url)
  for (const [index, url] of urls.entries()) expect(await second.body(url)).toBe(`run ${index + 1}`)
  expect(second.runs).toBe(0)
})

test('hooks up to preHandler and onSend run for every request, preSerialization only to generate', async () => {
  const seen = []
  const setup = (app) => {
    for (const name of ['onRequest', 'preParsing', 'preValidation', 'preHandler', 'preSerialization', 'onSend']) {
      app.addHook(name, async () => void seen.push(name))
    }
  }
  const route = await oneRoute({}, () => ({}), { setup })
  await route.get()
  expect(seen.splice(0)).toEqual([
    'onRequest',
    'preParsing',
    'preValidation',
    'preHandler',
    'preSerialization',
    'onSend',
  ])
  await route.get()
  expect(seen).toEqual(['onRequest', 'preParsing', 'preValidation', 'preHandler', 'onSend'])
})

test('validation refuses a request whose response is cached', async () => {
  const route = await oneRoute({}, undefined, { schema: { headers: { type: 'object', required: ['x-client'] } } })
  await route.get('/', { 'x-client': 'a' })
  expect((await route.get()).statusCode).toBe(400)
})

test('the body is taken after preSerialization and the schema, and before onSend', async () => {
  let sends = 0
  const route = await oneRoute({}, () => ({ a: 1, secret: 2 }), {
    setup: (app) =>
      app.addHook('onSend', async (_request, _reply, payload) => payload.replace('}', `,"n":${++sends}}`)),
    preSerialization: async (_request, _reply, payload) => ({ ...payload, b: 2 }),
    schema: { response: { 200: { type: 'object', properties: { a: {}, b: {} } } } },
  })
  expect([await route.body(), await route.body()]).toEqual(['{"a":1,"b":2,"n":1}', '{"a":1,"b":2,"n":2}'])
})

test("a reply's own serializer is applied once", async () => {
  const route = await oneRoute({}, (_request, reply) => reply.type('text/html').send('page'), {
    preHandler: async (_request, reply) => void reply.serializer((text) => `<p>${text}</p>`),
    onSend: async () => {},
  })
  expect([await route.body(), await route.body()]).toEqual(['<p>page</p>', '<p>page</p>'])
})

test("a hit has the Content-Type that the reply's own serializer left without a charset", async () => {
  const route = await oneRoute({}, (_request, reply) => reply.type('application/hal+json').send({ a: 1 }), {
    preHandler: async (_request, reply) => void reply.serializer(JSON.stringify),
    onSend: async () => {},
  })
  const responses = [await route.get(), await route.get()]
  expect(responses.map(({ headers }) => headers['content-type'])).toEqual(Array(2).fill('application/hal+json'))
  expect(responses[1].headers['cache-status']).toContain('hit')
})

test("when a hook fails on a hit, the error page passes the reply's own serializer and the hooks", async () => {
  const payloads = []
  const route = await oneRoute({}, (_request, reply) => reply.type('text/xml').send({ text: 'page' }), {
    preHandler: async (_request, reply) => void reply.serializer(({ text }) => `<p>${text}</p>`),
    onSend: async (_request, _reply, payload) => {
      if (payloads.push(payload) === 2) throw new Error('hook')
    },
    errorHandler: (error, _request, reply) => reply.code(500).type('text/xml').send({ text: error.message }),
  })
  expect([await route.body(), await route.body()]).toEqual(['<p>page</p>', '<p>hook</p>'])
  expect(payloads).toEqual(['<p>page</p>', '<p>page</p>', '<p>hook</p>'])
})

test('only what the handler did to the headers is replayed', async () => {
  const route = await oneRoute(
    {},
    (_request, reply) => {
      reply.header('server-timing', `${reply.getHeader('server-timing')}, db`).header('x-changed', 'handler')
      return reply.removeHeader('x-removed').send('page')
    },
    {
      onRequest: async ({ headers: { who } }, reply) => {
        reply.headers({ 'server-timing': who, 'x-changed': who, 'x-removed': who, [`x-only-${who}`]: who })
      },
    },
  )
  await route.get('/', { who: 'ann' })
  const { headers } = await route.get('/', { who: 'bob' })
  expect(headers).toMatchObject({ 'server-timing': 'bob, db', 'x-changed': 'handler', 'x-only-bob': 'bob' })
  expect(Object.keys(headers)).not.toContain('x-removed')
  expect(JSON.stringify(headers)).not.toContain('ann')
})

test("a hook that changes a replayed header's array changes it for nobody else", async () => {
  const route = await oneRoute({}, (_request, reply) => reply.header('link', ['</a>']).send('page'), {
    onSend: async (request, reply) => void reply.getHeader('link').push(request.id),
  })
  await times(3, () => route.get())
  expect((await route.get()).headers.link).toHaveLength(2)
})

test('the handler keeps its instance as this', async () => {
  const app = await cachingApp()
  await app.register(async (child) => {
    child.decorate('greeting', 'hello')
    child.get('/', { config: { cache: { ttl: 60 } } }, function () {
      return this.greeting
    })
  })
  expect((await app.inject('/')).body).toBe('hello')
})

test("a waiter's handler runs in its own request's async context", async () => {
  const storage = new AsyncLocalStorage()
  const release = gate()
  const route = await oneRoute(
    {},
    async (_request, reply) => {
      await release.promise
      return reply.header('cache-control', 'private').send(storage.getStore())
    },
    { onRequest: (request, _reply, done) => storage.run(request.headers.who, done) },
  )
  const bodies = times(5, (index) => route.body('/', { who: `user ${index}` }))
  await route.waiting(4)
  release.open()
  expect(await bodies).toEqual([0, 1, 2, 3, 4].map((index) => `user ${index}`))
  storage.disable()
})

test("a client's no-cache forces no generation", async () => {
  const route = await oneRoute()
  await route.get()
  expect(await route.body('/', { 'cache-control': 'no-cache, max-age=0', pragma: 'no-cache' })).toBe('run 1')
})

test('Cache-Status and Age carry on from a cache behind the handler', async () => {
  const route = await oneRoute({ ttl: Infinity }, (_request, reply) =>
    reply.headers({ 'cache-status': 'edge; hit', age: 100 }).send('page'),
  )
  expect(statusOf(await route.get())).toBe('edge; hit, dogpile; fwd=uri-miss; stored')
  const hit = await route.get()
  expect(statusOf(hit)).toBe('edge; hit, dogpile; hit')
  expect(Number(hit.headers.age)).toBeGreaterThanOrEqual(100)
})

test('onSend hooks get no payload where the handler sent none', async () => {
  const payloads = []
  const onSend = async (_request, _reply, payload) => void payloads.push(payload)
  const route = await oneRoute({}, (_request, reply) => reply.code(204).send(), { onSend })
  await route.get()
  await route.get()
  expect([payloads, route.runs]).toEqual([[undefined, undefined], 1])
})
