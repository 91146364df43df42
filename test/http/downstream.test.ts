import { describe, expect, test } from 'vitest'
import { stopClock } from '../support/stores'
import { gate } from '../support/until'
import { cachingApp, oneRoute, statusOf, times } from './app'

const setting = (headers) => async (_request, reply) => void reply.headers(headers)
const sending = (headers) => (_request, reply, run) => reply.headers(headers).send(`run ${run}`)
const controlOf = (response) => response.headers['cache-control']

describe.each(['handler', 'onRequest', 'onSend'])('Age, beside what the %s says', (place) => {
  const CASES = [
    [undefined, { 'cache-control': 'public, Max-Age=3' }],
    [undefined, { 'cache-control': 's-maxage=3' }],
    [undefined, { 'cdn-cache-control': 'max-age=3' }],
    [undefined, { 'surrogate-control': 'max-age=3' }],
    [undefined, { expires: 'Fri, 01 Jan 2100 00:00:00 GMT' }],
    ['10', { 'cache-control': 'public' }],
  ]
  const parts = (headers) => (place === 'handler' ? [headers, {}] : [{}, { [place]: setting(headers) }])

  test.each(CASES)('is %s with %j, on a hit, a 304 and in place of a failure', async (age, headers) => {
    const advance = stopClock()
    const [own, hooks] = parts(headers)
    const handler = (_request, reply, run) => (run === 1 ? reply.headers(own).send('page') : reply.code(500).send())
    const route = await oneRoute({}, handler, hooks)
    await route.get()
    advance(10_000)
    const responses = [await route.get(), await route.get('/', { 'if-none-match': '*' })]
    await route.makeStale()
    responses.push(await route.get())
    expect(responses.map((each) => [each.statusCode, each.headers.age])).toEqual([200, 304, 200].map((s) => [s, age]))
  })

  test.each(CASES)('is %s with %j, from reply.cached', async (age, headers) => {
    const advance = stopClock()
    const [own, hooks] = parts(headers)
    const app = await cachingApp()
    app.get('/', hooks, (_request, reply) => reply.headers(own).cached('key', 60, () => 'page'))
    await app.inject('/')
    advance(10_000)
    expect((await app.inject('/')).headers.age).toBe(age)
  })
})

test.each([
  [3600, undefined, 10_000],
  ['headers', '10', 0],
])("with ttl %j, Age is %s and an upstream's Date moves on by %i ms", async (ttl, age, moved) => {
  const advance = stopClock()
  const date = new Date(Date.now()).toUTCString()
  const route = await oneRoute({ ttl }, sending({ 'cache-control': 'max-age=99', date }))
  await route.get()
  advance(10_000)
  const { headers } = await route.get()
  expect([headers.age, Date.parse(headers.date) - Date.parse(date)]).toEqual([age, moved])
})

describe.each(['onRequest', 'onSend'])('cacheControl, under a no-store from %s', (hook) => {
  const cacheControl = 'public, max-age=60'
  const noStore = setting({ 'cache-control': 'no-store' })
  const site = (handler, more) =>
    oneRoute({ cacheControl }, handler, { setup: (app) => void app.addHook(hook, noStore), ...more })

  test('goes on a miss, a waiter, a hit, a 304 and a stand-in, without Age', async () => {
    const release = gate()
    const route = await site((_request, _reply, run) => (run === 1 ? release.promise : Promise.reject(new Error())))
    const first = times(2, () => route.get())
    await route.waiting(1)
    release.open('page')
    const responses = [...(await first), await route.get(), await route.get('/', { 'if-none-match': '*' })]
    await route.makeStale()
    const standIn = await route.get()
    for (const { headers } of responses)
      expect([headers['cache-control'], headers.age]).toEqual([cacheControl, undefined])
    expect([controlOf(standIn), standIn.headers.age]).toEqual(['public, max-age=10', undefined])
    expect([route.runs, route.app.warnings()]).toEqual([2, []])
  })

  test.each(['no-store', 'private'])("the handler's own %s still keeps a response out", async (control) => {
    const route = await site(sending({ 'cache-control': control }))
    const first = await route.get()
    expect([statusOf(first), await route.body()]).toEqual([`dogpile; fwd=uri-miss; detail=${control}`, 'run 2'])
    expect(controlOf(first)).not.toBe(cacheControl)
  })

  test.each([
    ['a bypass', undefined, { cookie: 'id=1' }],
    ['a cookie', sending({ 'set-cookie': 'id=1' })],
    ['a 403', (_request, reply) => reply.code(403).send()],
    ['a failure', () => Promise.reject(new Error())],
    ['callNotFound', (_request, reply) => reply.callNotFound()],
  ])('leaves %s what the hook gave it', async (_, handler, headers) => {
    expect(controlOf(await (await site(handler)).get('/', headers))).toBe('no-store')
  })

  test.each([
    ['gives a cookie', (reply) => reply.header('set-cookie', 'id=1')],
    ['turns away', (reply) => reply.code(403)],
    ['fails for', (reply) => reply.statusCode === 200 && fail()],
  ])('is not put on the response of a visitor whom a hook %s', async (_, change) => {
    const route = await site(undefined, { onSend: async ({ headers }, reply) => void (headers.odd && change(reply)) })
    const miss = await route.get('/', { odd: 'yes' })
    await route.get()
    expect([miss, await route.get('/', { odd: 'yes' })].map(controlOf)).toEqual(['no-store', 'no-store'])
  })
})

function fail() {
  throw new Error('The hook failed')
}

test("cacheControl takes the place of the handler's lifetime, on a route without hooks", async () => {
  const route = await oneRoute({ cacheControl: 'no-cache' }, sending({ 'cache-control': 'max-age=5' }))
  expect([await route.get(), await route.get()].map(controlOf)).toEqual(['no-cache', 'no-cache'])
  expect(route.runs).toBe(1)
})

test("omitHeaders in an error's headers reach no waiter, and are not remembered with errorTtl", async () => {
  const release = gate()
  const route = await oneRoute({ omitHeaders: ['x-trace'], errorTtl: 60 }, () => release.promise)
  const first = times(2, () => route.get())
  await route.waiting(1)
  release.fail(Object.assign(new Error('failed'), { statusCode: 502, headers: { 'X-Trace': 'mine' } }))
  const responses = [...(await first), await route.get()]
  expect(responses.map((each) => [each.statusCode, each.headers['x-trace']])).toEqual([
    [502, 'mine'],
    [502, undefined],
    [502, undefined],
  ])
  expect(route.runs).toBe(1)
})

test('omitHeaders reach the generating request alone', async () => {
  const release = gate()
  const headers = { 'x-trace': 'mine', etag: '"mine"', 'x-kept': 'all' }
  const handler = (_request, reply) => release.promise.then(() => reply.headers(headers).send('page'))
  const route = await oneRoute({ omitHeaders: ['X-Trace', 'etag'] }, handler)
  const first = times(2, () => route.get())
  await route.waiting(1)
  release.open()
  const [own, waiter] = await first
  expect(own.headers).toMatchObject(headers)
  for (const other of [waiter, await route.get()]) {
    expect(other.headers).toMatchObject({ 'x-kept': 'all', etag: expect.stringMatching(/^W\//) })
    expect(other.headers).not.toHaveProperty('x-trace')
  }
})

test.each([
  ['a header', (reply, value) => reply.header('cache-status', value).send('page')],
  ['a raw header', (reply, value) => reply.raw.setHeader('cache-status', value) && 'page'],
  ['a web Response', (_reply, value) => new Response('page', { headers: { 'cache-status': value } })],
])("a bypass adds its Cache-Status to an upstream's, passed on in %s", async (_, send) => {
  const ours = 'dogpile; fwd=bypass; detail=cookie'
  const route = await oneRoute({}, ({ headers }, reply) => send(reply, headers.upstream))
  for (const upstream of ['edge; hit', ours]) {
    const response = await route.get('/', { cookie: 'id=1', upstream })
    expect([statusOf(response), response.body]).toEqual([`${upstream}, ${ours}`, 'page'])
  }
})

test("reply.cached adds its Cache-Status to an upstream's", async () => {
  const app = await cachingApp()
  app.get('/', (_request, reply) => reply.header('cache-status', 'edge; hit').cached('key', 60, () => 'page'))
  expect(statusOf(await app.inject('/'))).toBe('edge; hit, dogpile; fwd=uri-miss; stored')
})
