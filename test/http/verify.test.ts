import { Readable } from 'node:stream'
import { gunzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { mismatchesOf, SAMPLED, sampleEveryHit } from '../support/verify'
import { ask, cachingApp, listen, MODES, oneRoute, statusOf } from './app'

const VERIFIED = 'dogpile; fwd=bypass; detail=verify'
const cached = (cache) => ({ config: { cache: { ttl: '1h', ...cache } } })

describe('verify finds a planted mistake', () => {
  async function shop() {
    const app = await cachingApp({ defaults: { verify: 1 } })
    return { app, mismatches: mismatchesOf(app) }
  }

  test.each([
    ['a forgotten invalidation', false, [{ name: '/products/:id', url: '/products/1', path: 'price' }]],
    ['and none once it is mended', true, []],
  ])('%s', async (_, invalidates, expected) => {
    const { app, mismatches } = await shop()
    const product = { price: 3 }
    app.get('/products/:id', cached(), async () => product)
    app.put('/products/:id', async ({ url }) => {
      product.price++
      if (invalidates) await app.smartCache.purge(url)
      return 'saved'
    })
    for (const method of ['GET', 'PUT', 'GET']) await app.inject({ method, url: '/products/1' })
    expect(await mismatches()).toMatchObject(expected)
  })

  test('a key without its tenant', async () => {
    const { app, mismatches } = await shop()
    app.get('/settings', ({ headers }, reply) => reply.cached('settings', () => ({ owner: headers['x-tenant'] })))
    const get = async (tenant) => (await app.inject({ url: '/settings', headers: { 'x-tenant': tenant } })).json()
    expect([await get('acme'), await get('globex')]).toEqual([{ owner: 'acme' }, { owner: 'globex' }])
    expect(await mismatches()).toEqual([{ name: '/settings', key: 'settings', path: 'owner', age: expect.any(Number) }])
  })

  test('a parameter missing from query', async () => {
    const { app, mismatches } = await shop()
    app.get('/list', cached({ query: ['page'] }), async ({ query }) => (query.sort === 'up' ? [1, 2] : [2, 1]))
    for (const sort of ['up', 'down']) await app.inject(`/list?page=1&sort=${sort}`)
    expect(await mismatches()).toMatchObject([{ route: '/list', url: '/list?page=1', path: '[0]' }])
  })

  test.each([
    ['a lagging replica', 0, [{ name: 'stock', path: 'left' }]],
    ['and none with replicaLag', '5s', []],
  ])('%s', async (_, replicaLag, expected) => {
    const { app, mismatches } = await shop()
    let replica = { left: 5 }
    const read = () => app.smartGet('stock', { name: 'stock', replicaLag }, () => replica)
    await read()
    await app.smartCache.delete('stock')
    await read()
    replica = { left: 4 }
    await read()
    expect(await mismatches()).toMatchObject(expected)
  })
})

describe.each(MODES)('with %s', (_, mode, allow) => {
  /** A route that has stored its first response, and verifies every hit. */
  async function verifiedRoute(cache, handler, more) {
    sampleEveryHit()
    const answer = (request, reply, run) => handler(request, allow(reply), run)
    const route = await oneRoute({ ...mode, ...SAMPLED, ...cache }, answer, more)
    const mismatches = mismatchesOf(route.app)
    const paths = async () => (await mismatches()).map(({ path }) => path)
    return Object.assign(route, { mismatches, paths })
  }

  test.each([
    ['text', (_, run) => `run ${run}`, ['(body)']],
    ['JSON', (_, run) => ({ at: run, rows: [{ run }] }), ['rows[0].run']],
    ['JSON, in an ignored property alone', (_, run) => ({ rows: [{ at: run }] }), []],
    [
      'a stream of JSON',
      (reply, run) => reply.type('application/json').send(Readable.from(['{"n":', `${run}}`])),
      ['n'],
    ],
    ['broken JSON', (reply, run) => reply.type('application/json').send(`{${run}`), ['(body)']],
    ['the last byte of 5 MB', (_, run) => Buffer.alloc(5e6).fill(run, 5e6 - 1), ['(body)']],
    ['the status', (reply, run) => reply.code(run === 1 ? 200 : 404).send('same'), ['(status)']],
    ['a status that is never stored', (reply, run) => reply.code(run === 1 ? 200 : 403).send('same'), ['(status)']],
    ['a redirect', (reply, run) => reply.redirect(`/to/${run}`, 301), ['(location)']],
    ['another header', (reply, run) => reply.header('x-request-id', run).send('same'), []],
  ])('responses that differ in %s', async (_, answer, expected) => {
    const route = await verifiedRoute({ verifyIgnore: ['at'] }, (_, reply, run) => answer(reply, run))
    const [first, second] = [await route.get(), await route.get()]
    expect([statusOf(first), statusOf(second)]).toEqual([expect.stringContaining('stored'), VERIFIED])
    expect([await route.paths(), route.app.smartCache.stats().verifications]).toEqual([expected, 1])
  })

  test("the client gets its own handler's response, cookie and all, and the entry stays", async () => {
    let rate = 0.5
    const route = await verifiedRoute({ verify: () => rate, background: true }, (request, reply, run) => {
      if (run === 3) reply.header('set-cookie', 'id=3')
      return `run ${run} ${request.dogpile.isBackground}`
    })
    expect([await route.body(), await route.body()]).toEqual(['run 1 false', 'run 2 false'])
    expect((await route.get()).headers['set-cookie']).toBe('id=3')
    rate = 0
    const hit = await route.get()
    expect([hit.body, hit.headers['set-cookie']]).toEqual(['run 1 false', undefined])
  })

  test.each([
    ['throws', () => Promise.reject(new Error('down'))],
    ['answers 503', (reply) => reply.code(503).send('down')],
    [
      'sends a stream that breaks',
      () =>
        Readable.from(
          (async function* () {
            yield await Promise.reject(new Error('down'))
          })(),
        ),
    ],
  ])('if the handler %s, the client gets the entry below 1, and the failure at 1', async (_, fail) => {
    let rate = 0.5
    const route = await verifiedRoute({ verify: () => rate }, (_, reply, run) => (run === 1 ? 'page' : fail(reply)))
    await route.get()
    expect(await route.get()).toMatchObject({ statusCode: 200, body: 'page' })
    rate = 1
    expect((await route.get()).statusCode).toBeGreaterThanOrEqual(500)
    expect([await route.paths(), route.runs]).toEqual([[], 3])
  })

  test('HEAD, a condition and an encoding are answered as ever, and are no mismatch', async () => {
    const page = 'page '.repeat(1000)
    const route = await verifiedRoute({ encodings: ['gzip'] }, () => page)
    const origin = await listen(route.app)
    const { etag } = (await ask(origin, '/')).headers
    const head = await ask(origin, '/', { method: 'HEAD' })
    expect([head.body, head.headers['content-length'], statusOf(head)]).toEqual(['', '5000', VERIFIED])
    expect((await ask(origin, '/', { headers: { 'if-none-match': etag } })).statusCode).toBe(304)
    expect(`${gunzipSync((await ask(origin, '/', { headers: { 'accept-encoding': 'gzip' } })).bytes)}`).toBe(page)
    expect([await route.paths(), route.app.smartCache.stats().verifications]).toEqual([[], 3])
  })

  test("the entry's ETag gets no 304 once the source has changed", async () => {
    const route = await verifiedRoute({}, (_, __, run) => `run ${run}`)
    const { etag } = (await route.get()).headers
    expect(await route.get('/', { 'if-none-match': etag })).toMatchObject({ statusCode: 200, body: 'run 2' })
  })

  test.each([
    [0.5, 206, 'run'],
    [1, 200, 'run 2'],
  ])('at %s, a Range request gets a %s', async (verify, statusCode, body) => {
    const route = await verifiedRoute({ verify }, (_, reply, run) =>
      reply.header('accept-ranges', 'bytes').send(`run ${run}`),
    )
    await route.get()
    expect(await route.get('/', { range: 'bytes=0-2' })).toMatchObject({ statusCode, body })
    expect(await route.paths()).toEqual([])
  })

  test('each variant is compared with its own entry', async () => {
    const words = { en: 'Hello', fr: 'Salut', de: 'Hallo' }
    const route = await verifiedRoute({}, ({ headers }, reply) =>
      reply.header('vary', 'x-language').send({ word: words[headers['x-language']] }),
    )
    const round = async () => {
      for (const [language, word] of Object.entries(words))
        expect((await route.get('/', { 'x-language': language })).json()).toEqual({ word })
    }
    await round()
    await round()
    words.fr = 'Bonjour'
    await round()
    expect([await route.paths(), route.app.smartCache.stats().verifications]).toEqual([['word'], 6])
  })

  test('a purge a moment later explains a difference', async () => {
    const route = await verifiedRoute({ version: 2 }, (_, __, run) => `run ${run}`)
    expect([await route.body('/a'), await route.body('/a')]).toEqual(['run 1', 'run 2'])
    await route.app.smartCache.purge('/a')
    expect(await route.paths()).toEqual([])
  })

  test('bypass runs the handler and leaves the entry, which a purge still reaches', async () => {
    let isOff = false
    const bypass = (name) => isOff && name === '/*'
    const route = await verifiedRoute({ verify: 0, bypass }, (_, __, run) => `run ${run}`)
    for (const url of ['/kept', '/purged']) await route.get(url)
    isOff = true
    const bypassed = await route.get('/kept')
    expect([bypassed.body, statusOf(bypassed)]).toEqual(['run 3', 'dogpile; fwd=bypass; detail=bypass'])
    await route.app.smartCache.purge('/purged')
    isOff = false
    expect([await route.body('/kept'), await route.body('/purged')]).toEqual(['run 1', 'run 4'])
  })
})

test.each([
  ['query', { query: ['page'] }, {}, '/a?page=2&token=secret', '/a?page=2'],
  ['ignoreQuery', {}, { ignoreQuery: ['token'] }, '/a?%74oken=secret&page=2', '/a?page=2'],
  ['key', { key: () => 'one' }, {}, '/a?token=secret', '/a'],
  ['a long URL', {}, {}, `/a?q=${'x'.repeat(5000)}`, `/a?q=${'x'.repeat(495)}`],
])(
  'with %s, a mismatch and its log hold no body, credential or other parameter',
  async (_, cache, plugin, url, shown) => {
    const lines = []
    const server = { logger: { level: 'warn', stream: { write: (line) => lines.push(line) } } }
    const user = ({ headers }) => headers.authorization
    const route = await oneRoute({ verify: 1, user, ...cache }, (_, __, run) => ({ card: `secret ${run}` }), {
      plugin,
      server,
    })
    const mismatches = mismatchesOf(route.app)
    for (const _ of [1, 2]) await route.get(url, { authorization: 'secret', cookie: 'id=secret' })
    expect(await mismatches()).toEqual([{ name: '/*', route: '/*', url: shown, path: 'card', age: expect.any(Number) }])
    expect(lines).toEqual([expect.not.stringContaining('secret')])
  },
)

describe('reply.cached', () => {
  async function valueRoute(policy, second) {
    sampleEveryHit()
    const app = await cachingApp()
    let runs = 0
    app.get('/', (_, reply) => reply.cached('key', policy, () => (++runs === 1 ? { n: 1 } : second(reply))))
    const mismatches = mismatchesOf(app)
    await app.inject('/')
    const response = await app.inject('/')
    return [response.statusCode, response.body, statusOf(response), (await mismatches()).map(({ path }) => path)]
  }

  test('sends its own value when verified', async () => {
    expect(await valueRoute(SAMPLED, () => ({ n: 2 }))).toEqual([200, '{"n":2}', VERIFIED, ['n']])
  })

  test('sends its own value when bypassed', async () => {
    const status = 'dogpile; fwd=bypass; detail=bypass'
    expect(await valueRoute({ bypass: true }, () => ({ n: 2 }))).toEqual([200, '{"n":2}', status, []])
  })

  test.each([
    ['throws', () => Promise.reject(new Error('down'))],
    ['sets a 503', (reply) => reply.code(503) && 'down'],
  ])('sends the entry if the generator %s', async (_, fail) => {
    expect(await valueRoute(SAMPLED, fail)).toEqual([200, '{"n":1}', 'dogpile; hit', []])
  })

  test('reports a generator that now answers 404', async () => {
    expect(await valueRoute(SAMPLED, (reply) => reply.code(404).send('gone'))).toEqual([
      404,
      'gone',
      expect.any(String),
      [''],
    ])
  })
})

test.each([{ verify: -1 }, { bypass: 1 }, { name: '' }, { verifyIgnore: [1] }])('a route refuses %o', async (cache) => {
  await expect(oneRoute(cache)).rejects.toThrow(`config.cache.${Object.keys(cache)[0]}`)
})
