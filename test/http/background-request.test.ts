/** A page is renewed in the background by a request of its own. */
import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import { createServer, get as httpGet, IncomingMessage, ServerResponse } from 'node:http'
import { PassThrough } from 'node:stream'
import { text } from 'node:stream/consumers'
import { setImmediate as nextTurn } from 'node:timers/promises'
import rateLimit from '@fastify/rate-limit'
import { describe, expect, onTestFinished, test } from 'vitest'
import dogpile from '../../src/plugin'
import { startMemcached } from '../support/memcached'
import { gate, until } from '../support/until'
import { ask, bareApp, cachingApp, listen, oneRoute, statusOf } from './app'

const generations = (route, count) => until(() => route.app.smartCache.stats().generations >= count)

describe.each([false, true])('with http2: %s', (http2) => {
  async function served(cache, handler, more = {}) {
    const route = await oneRoute({ background: true, ...cache }, handler, {
      ...more,
      server: { http2, ...more.server },
    })
    const origin = await listen(route.app)
    return Object.assign(route, { ask: (headers, path = '/') => ask(origin, path, { http2, headers }) })
  }

  test('isBackground is true from the first hook on, for that request alone, and no client can set it', async () => {
    const seen = []
    const setup = (app) => void app.addHook('onRequest', async ({ dogpile }) => void seen.push(dogpile.isBackground))
    const route = await served({}, ({ dogpile }) => `${dogpile.isBackground}`, { setup })
    expect((await route.ask({ dogpile: 'isBackground', 'x-dogpile-background': 'true' })).body).toBe('false')
    await route.makeStale()
    await route.ask()
    await generations(route, 2)
    expect([(await route.ask()).body, seen]).toEqual(['true', [false, false, true, false]])
  })

  test('a guest never gets the page of a visitor whose reply a hook has noted in a WeakSet', async () => {
    const signedIn = new WeakSet()
    const route = await served({ shared: true }, ({ headers }) => `hello ${headers.authorization ?? 'guest'}`, {
      onRequest: async ({ headers }, reply) => void (headers.authorization && signedIn.add(reply)),
      onSend: async (_request, reply) => void (signedIn.has(reply) && reply.header('cache-control', 'private')),
      onResponse: async ({ dogpile }) => void (dogpile.isBackground && renewed.open()),
    })
    const renewed = gate()
    await route.ask()
    await route.makeStale()
    await route.ask({ authorization: 'ann' })
    await renewed.promise
    expect([route.runs, (await route.ask()).body]).toEqual([2, 'hello guest'])
  })

  test('a header that a hook removes after acting on it is there again', async () => {
    const onRequest = async (request) => {
      request.tenant = request.headers['x-tenant']
      delete request.headers['x-tenant']
    }
    const route = await served({ vary: ['x-tenant'] }, ({ tenant }, _reply, run) => `${tenant} ${run}`, { onRequest })
    const headers = { 'x-tenant': 'red' }
    await route.ask(headers)
    await route.makeStale()
    expect((await route.ask(headers)).body).toBe('red 1')
    await generations(route, 2)
    expect((await route.ask(headers)).body).toBe('red 2')
  })

  test('a URL is rewritten once', async () => {
    const server = { rewriteUrl: ({ url }) => `/v2${url}` }
    const route = await served({}, ({ url, originalUrl }, _reply, run) => `${originalUrl} ${url} ${run}`, { server })
    await route.ask({}, '/a?b')
    await route.makeStale('/a')
    expect((await route.ask({}, '/a?b')).body).toBe('/a?b /v2/a?b 1')
    await generations(route, 2)
    expect((await route.ask({}, '/a?b')).body).toBe('/a?b /v2/a?b 2')
  })

  const REFUSALS = {
    answers: (reply) => reply.code(401).send('used'),
    throws: () => Promise.reject(new Error('used')),
    hijacks: (reply) => reply.hijack().raw.end('used'),
    'destroys the connection': (reply) => reply.hijack().request.socket.destroy(),
    'never ends': () => gate().promise,
  }

  describe.each([true, '1h'])('with background: %s', (background) => {
    test.each(Object.entries(REFUSALS))(
      'behind one-time tokens, whose hook %s, no client is refused and the page is renewed',
      async (_, refuse) => {
        const used = new Set()
        const onRequest = async ({ headers: { token } }, reply) =>
          used.has(token) ? refuse(reply) : void used.add(token)
        const route = await served({ background, generationTime: '300ms' }, undefined, { onRequest })
        const next = async () => {
          const { statusCode, body } = await route.ask({ token: `${used.size}` })
          expect(statusCode).toBe(200)
          return body
        }
        await next()
        for (const run of [2, 3]) {
          await route.makeStale()
          expect(await next()).toBe(`run ${run - 1}`)
          await until(async () => (await next()) === `run ${run}`)
        }
        expect(route.runs).toBe(3)
      },
    )
  })

  test('behind a rate limit that the refresh exceeds, its client is served and the next one renews the page', async () => {
    const setup = (app) => app.register(rateLimit, { max: 1, keyGenerator: ({ headers }) => headers.who })
    const route = await served({}, undefined, { setup })
    let clients = 0
    const next = () => route.ask({ who: `${++clients}` })
    await next()
    await route.makeStale()
    expect(await next()).toMatchObject({ statusCode: 200, body: 'run 1' })
    await until(async () => {
      const { statusCode, body } = await next()
      expect(statusCode).toBe(200)
      return body === 'run 2'
    })
  })

  test.each([
    ['another user', { user: ({ dogpile }) => (dogpile.isBackground ? 'bob' : 'ann') }],
    ['a bypass', { skip: ({ dogpile }) => dogpile.isBackground }],
  ])('a refresh that turns out to be for %s runs no handler', async (_, cache) => {
    const route = await served(cache, ({ dogpile }, _reply, run) => `${dogpile.isBackground} ${run}`)
    await route.ask()
    await route.makeStale()
    await until(async () => (await route.ask()).body === 'false 2')
    expect(route.runs).toBe(2)
  })
})

test("the handler reads headersDistinct as in the foreground, and so stores the right tenant's page", async () => {
  const handler = ({ raw }, _reply, run) => `${raw.headersDistinct['x-tenant']} ${raw.headers['x-tenant']} ${run}`
  const route = await oneRoute({ background: true, vary: ['x-tenant'] }, handler)
  const origin = await listen(route.app)
  const get = async () => (await ask(origin, '/', { headers: { 'x-tenant': ['red', 'blue'] } })).body
  await get()
  await route.makeStale()
  expect(await get()).toBe('red,blue red, blue 1')
  await generations(route, 2)
  expect(await get()).toBe('red,blue red, blue 2')
})

const tenants = new AsyncLocalStorage()

test.each([
  ['removes a forged header', ({ headers }, go) => go(delete headers.role), ({ headers }) => headers.role ?? 'guest'],
  ['adds a header', ({ headers }, go) => go(Object.assign(headers, { plan: 'guest' })), ({ headers }) => headers.plan],
  ['attaches a property', (raw, go) => go(Object.assign(raw, { plan: 'guest' })), ({ raw }) => raw.plan],
  ['sets an async context', (_raw, go) => tenants.run('guest', go), () => tenants.getStore()],
])('code in front of the router that %s runs for a refresh too', async (_, prepare, read) => {
  const serverFactory = (handle) =>
    createServer((request, response) => prepare(request, () => handle(request, response)))
  const handler = (request) => `${read(request)} ${request.dogpile.isBackground}`
  const route = await oneRoute({ background: true }, handler, { server: { serverFactory } })
  const origin = await listen(route.app)
  const get = async () => (await ask(origin, '/', { headers: { role: 'admin' } })).body
  await get()
  await route.makeStale()
  await until(async () => (await get()) !== 'guest false')
  expect([await get(), route.runs]).toEqual(['guest true', 2])
})

test('a request that came neither to a server nor by inject regenerates in the foreground', async () => {
  const route = await oneRoute({ background: true })
  await route.app.ready()
  const get = () => {
    const request = Object.assign(new IncomingMessage(new PassThrough()), { method: 'GET', url: '/' })
    const response = new ServerResponse(request)
    response.assignSocket(request.socket.resume())
    route.app.routing(request, response)
    return once(response, 'finish')
  }
  await get()
  await route.makeStale()
  await get()
  expect([route.runs, route.app.smartCache.stats().staleHits]).toEqual([2, 0])
})

test('with maxGenerations, a refresh holds no slot while its hooks wait for a connection', async () => {
  const [waiting, connection] = [gate(), gate()]
  const preHandler = async ({ dogpile }) =>
    void (dogpile.isBackground && (waiting.open() ?? (await connection.promise)))
  const route = await oneRoute({ background: true, maxWait: '5s' }, undefined, {
    plugin: { maxGenerations: 1 },
    preHandler,
  })
  await route.get()
  await route.makeStale()
  await route.get()
  await waiting.promise
  expect(await route.body('/cold')).toBe('run 2')

  const busy = gate()
  const holder = route.app.smartGet('busy', () => connection.open() ?? busy.promise)
  await connection.promise.then(nextTurn).then(nextTurn)
  expect(route.runs).toBe(2)
  busy.open('done')
  await holder
  await until(async () => (await route.body()) === 'run 3')
})

test("with nested, what a refresh's hooks read is no part of the page", async () => {
  const preHandler = async ({ server }) => void (await server.smartGet('session', () => 'ann'))
  const route = await oneRoute({ background: true }, undefined, { plugin: { nested: true }, preHandler })
  await route.get()
  await route.makeStale()
  await until(async () => (await route.body()) === 'run 2')
  await route.app.smartCache.delete('session')
  expect(await route.body()).toBe('run 2')
})

test.each([
  ['a hook has read its request', () => 'page', ({ raw }) => text(raw)],
  ['its handler drops the work when told to stop', () => {}, () => {}],
])('the response of a refresh closes when %s', async (_, answer, prepare) => {
  const closed = gate()
  const onRequest = async (request, { raw }) => {
    if (request.dogpile.isBackground) raw.once('close', closed.open)
    await prepare(request)
  }
  const cache = { background: true, generationTime: '200ms', leaseTime: '50ms' }
  const route = await oneRoute(cache, (_request, _reply, run) => (run === 2 ? answer() : 'page'), { onRequest })
  await route.get()
  await route.makeStale()
  await route.get()
  await closed.promise
  expect(route.runs).toBe(2)
})

test("a refresh does not find its client's async context", async () => {
  const transactions = new AsyncLocalStorage()
  let count = 0
  const onRequest = (_request, _reply, done) => transactions.run(transactions.getStore() ?? ++count, done)
  const route = await oneRoute({ background: true }, () => `transaction ${transactions.getStore()}`, { onRequest })
  await route.get()
  await route.makeStale()
  await route.get()
  await generations(route, 2)
  expect(await route.body()).toBe('transaction 3')
})

test('a refresh that ends is not aborted, and its onResponse hooks run even after generationTime', async () => {
  const seen = []
  const note = (name) => async (request) => void (request.dogpile.isBackground && seen.push(name))
  const route = await oneRoute(
    { background: true, generationTime: '50ms' },
    ({ signal }, _reply, run) => (run === 2 ? once(signal, 'abort').then(() => 'late') : 'page'),
    { onSend: note('onSend'), onResponse: note('onResponse'), onRequestAbort: note('onRequestAbort') },
  )
  await route.get()
  await route.makeStale()
  await route.get()
  await until(() => seen.includes('onResponse'))
  expect([await route.body(), seen]).toEqual(['page', ['onSend', 'onResponse']])
})

test.each([
  ['in the background', { background: true }],
  ['for a client that has left', {}],
])('what a handler falls back to %s, once a later plugin has closed its pool, is dropped', async (_, cache) => {
  const app = bareApp()
  const [poolClosed, sent] = [gate(), gate()]
  const memcached = await startMemcached()
  onTestFinished(() => memcached.stop())
  let runs = 0
  await app.register(dogpile, { servers: memcached.address })
  app.addHook('onClose', async () => poolClosed.open() ?? sent.promise)
  // Fastify writes the head once the cache is done with the response.
  const onSend = async (_request, { raw }, body) =>
    void (body === '[]' && until(() => raw.writableEnded).then(sent.open))
  const config = { cache: { ttl: '1h', ...cache } }
  app.get('/', { config, onSend }, async () => (++runs === 1 ? ['row'] : poolClosed.promise.then(() => [])))
  const origin = await listen(app)
  expect(statusOf(await ask(origin, '/'))).toContain('stored')
  await app.smartCache.purge('/', { soft: true })
  const client = httpGet(origin, { agent: false }, text).on('error', () => {})
  await until(() => runs === 2)
  client.destroy()
  await app.close()

  const next = await cachingApp({ servers: memcached.address })
  next.get('/', { config }, async () => ['row'])
  expect((await next.inject({ url: '/', headers: { host: new URL(origin).host } })).body).toBe('["row"]')
})
