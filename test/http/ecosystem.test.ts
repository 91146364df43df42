import { readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import compress from '@fastify/compress'
import cookie from '@fastify/cookie'
import cors from '@fastify/cors'
import etag from '@fastify/etag'
import helmet from '@fastify/helmet'
import proxy from '@fastify/http-proxy'
import jwt from '@fastify/jwt'
import rateLimit from '@fastify/rate-limit'
import session from '@fastify/session'
import serveStatic from '@fastify/static'
import { describe, expect, test } from 'vitest'
import dogpile from '../../src/plugin'
import { gate, until } from '../support/until'
import { ask, bareApp, listen, statusOf } from './app'

const PAGE = 'a word of the page '.repeat(100)
const SECRET = 'a secret that is long enough to sign with'
const GZIP = { 'accept-encoding': 'gzip' }
const HIT = expect.stringContaining('hit')
const cached = (cache = {}) => ({ config: { cache: { ttl: 60, ...cache } } })

const LAYOUTS = ['before us', 'after us', 'inside a plugin below us', 'above a plugin that holds us'].flatMap(
  (layout) => [false, true].map((http2) => ({ layout, http2 })),
)

describe.each(LAYOUTS)('registered $layout, with http2: $http2', ({ layout, http2 }) => {
  /** Routes are declared in an encapsulated plugin under /shop. Resolves with a function that asks for one. */
  async function assemble(plugins, routes) {
    const app = bareApp({ http2 })
    const us = (scope) => scope.register(dogpile, { servers: 'memory' })
    const them = async (scope) => {
      for (const [plugin, options] of plugins) await scope.register(plugin, options)
    }
    const [outer, inner] = {
      'before us': [[them, us], []],
      'after us': [[us, them], []],
      'inside a plugin below us': [[us], [them]],
      'above a plugin that holds us': [[them], [us]],
    }[layout]
    for (const step of outer) await step(app)
    await app.register(
      async (scope) => {
        for (const step of [...inner, routes]) await step(scope)
      },
      { prefix: '/shop' },
    )
    const origin = await listen(app)
    return (path, headers, method) => ask(origin, `/shop${path}`, { headers, method, http2 })
  }

  test('cors gives each origin its own back', async () => {
    const get = await assemble([[cors, { origin: true }]], (app) => void app.get('/', cached(), async () => PAGE))
    for (const origin of ['https://a.test', 'https://b.test']) await get('/', { origin })
    for (const origin of ['https://a.test', 'https://b.test']) {
      expect((await get('/', { origin })).headers).toMatchObject({
        'access-control-allow-origin': origin,
        vary: 'Origin',
        'cache-status': HIT,
      })
    }
    expect((await get('/')).headers).not.toHaveProperty('access-control-allow-origin')
  })

  test.each([[{}], [{ encodings: ['gzip'] }]])('compress encodes once, for those who ask, with %j', async (cache) => {
    const get = await assemble([[compress]], (app) => void app.get('/', cached(cache), async () => PAGE))
    const [miss, plain, hit] = [await get('/', GZIP), await get('/'), await get('/', GZIP)]
    expect([String(gunzipSync(miss.bytes)), plain.body, String(gunzipSync(hit.bytes))]).toEqual([PAGE, PAGE, PAGE])
    expect([statusOf(plain), statusOf(hit), hit.headers.vary]).toEqual([HIT, HIT, 'accept-encoding'])
    expect((await get('/', { ...GZIP, 'if-none-match': hit.headers.etag })).statusCode).toBe(304)
  })

  test("etag's 304 is never stored", async () => {
    const get = await assemble(
      [[etag]],
      (app) => void app.get('/', cached(), (_request, reply) => reply.header('etag', '"1"').send(PAGE)),
    )
    const condition = { 'if-none-match': '"1"' }
    expect((await get('/', condition)).statusCode).toBe(304)
    expect(await get('/')).toMatchObject({ statusCode: 200, body: PAGE, headers: { 'cache-status': HIT } })
    expect((await get('/', condition)).statusCode).toBe(304)
  })

  test("cookie's setCookie keeps a response out of the cache", async () => {
    const get = await assemble([[cookie]], (app) => {
      app.get('/', cached(), (request, reply) => reply.setCookie('id', request.id).send(request.id))
      app.get('/plain', cached(), async () => PAGE)
    })
    const [first, second] = [await get('/'), await get('/')]
    expect(second.body).not.toBe(first.body)
    expect(second.headers['set-cookie']).toEqual([expect.stringContaining(`id=${second.body};`)])
    await get('/plain')
    expect(statusOf(await get('/plain'))).toEqual(HIT)
  })

  test('session pages are shared with nobody, and other pages are cached', async () => {
    const options = { secret: SECRET, cookie: { secure: false }, saveUninitialized: false }
    const get = await assemble([[cookie], [session, options]], (app) => {
      app.get('/', cached(), async (request) => {
        request.session.name ??= request.headers.name
        return request.session.name
      })
      app.get('/plain', cached(), async () => PAGE)
    })
    const ann = await get('/', { name: 'ann' })
    expect([statusOf(ann), (await get('/', { name: 'bob' })).body]).toEqual([
      expect.stringContaining('set-cookie'),
      'bob',
    ])
    expect((await get('/', { cookie: ann.headers['set-cookie'][0].split(';')[0] })).body).toBe('ann')
    await get('/plain')
    expect(statusOf(await get('/plain'))).toEqual(HIT)
  })

  test('jwt guards a hit, and names its user', async () => {
    const as = {}
    const get = await assemble([[jwt, { secret: SECRET }]], (app) => {
      for (const sub of ['ann', 'bob']) as[sub] = { authorization: `Bearer ${app.jwt.sign({ sub })}` }
      app.get('/', cached({ user: (request) => request.user.sub }), async (request) => request.user.sub)
      app.addHook('preHandler', (request) => request.jwtVerify())
    })
    for (const name of ['ann', 'bob']) await get('/', as[name])
    for (const name of ['ann', 'bob'])
      expect(await get('/', as[name])).toMatchObject({ body: name, headers: { 'cache-status': HIT } })
    expect((await get('/', { authorization: 'Bearer forged' })).statusCode).toBe(401)
  })

  test("a page with helmet's nonce is not stored, and data is, with a new nonce each time", async () => {
    const get = await assemble([[helmet, { enableCSPNonces: true }]], (app) => {
      app.get('/page', cached(), (_request, reply) => reply.type('text/html').send(reply.cspNonce.script))
      app.get('/told', cached(), async (_request, reply) => ({ nonce: reply.cspNonce.script }))
      app.get('/data', cached(), async () => ({}))
    })
    for (const path of ['/page', '/page', '/told', '/told']) {
      const { headers, body } = await get(path)
      expect(headers['content-security-policy']).toContain(/[\da-f]{32}/.exec(body)[0])
    }
    const [miss, hit] = [await get('/data'), await get('/data')]
    expect(hit.headers).toMatchObject({ 'cache-status': HIT, 'x-frame-options': 'SAMEORIGIN' })
    expect(hit.headers['content-security-policy']).not.toBe(miss.headers['content-security-policy'])
  })

  test('rate-limit counts hits', async () => {
    const get = await assemble(
      [[rateLimit, { max: 3, timeWindow: '1 hour' }]],
      (app) => void app.get('/', cached(), async () => PAGE),
    )
    for (const left of ['2', '1', '0']) expect((await get('/')).headers['x-ratelimit-remaining']).toBe(left)
    expect((await get('/')).statusCode).toBe(429)
  })

  test.each([60, 'headers'])("static's files are cached with ttl %j, after a first HEAD", async (ttl) => {
    const get = await assemble([[serveStatic, { root: import.meta.dirname, serve: false, maxAge: '1h' }]], (app) => {
      app.get('/:file', cached({ ttl }), (request, reply) => reply.sendFile(request.params.file))
    })
    const file = readFileSync(`${import.meta.dirname}/app.ts`)
    const head = await get('/app.ts', {}, 'HEAD')
    expect(await get('/app.ts')).toMatchObject({
      bytes: file,
      headers: { 'cache-status': HIT, etag: head.headers.etag },
    })
    expect(await get('/app.ts', { range: 'bytes=1-9' })).toMatchObject({ statusCode: 206, bytes: file.subarray(1, 10) })
    expect((await get('/app.ts', { 'if-none-match': head.headers.etag })).statusCode).toBe(304)
    expect((await get('/missing')).statusCode).toBe(404)
  })

  test('http-proxy is cached, revalidated and invalidated', async () => {
    const seen = []
    const upstream = bareApp()
    upstream.all('/*', ({ method, headers }, reply) => {
      seen.push(`${method} ${headers['if-none-match'] ?? ''}`)
      reply.headers({ etag: '"1"', 'cache-control': `max-age=${seen.length === 1 ? 0 : 1000}` })
      return headers['if-none-match'] ? reply.code(304).send() : PAGE
    })
    const options = { upstream: await listen(upstream), ...cached({ ttl: 'headers' }) }
    const get = await assemble([[compress], [etag]], (app) => app.register(proxy, options))
    for (const method of ['GET', 'GET', 'GET', 'DELETE', 'GET', 'GET'])
      expect((await get('/a', {}, method)).body).toBe(PAGE)
    expect(seen).toEqual(['GET ', 'GET "1"', 'DELETE ', 'GET '])
  })

  describe('with background', () => {
    /** A route whose response, 'old', is stale. `again` is its handler from then on; `ran` waits for that to be judged. */
    async function staleSite(plugins, again, { cache, headers, ...options } = {}) {
      const site = { runs: 0 }
      let smartCache
      const get = await assemble(plugins, (app) => {
        site.app = app
        smartCache = app.smartCache
        app.get('/page', { ...cached({ background: true, ...cache }), ...options }, (request, reply) =>
          ++site.runs === 1 ? 'old' : again(request, reply),
        )
      })
      await get('/page', headers?.(site.app))
      await smartCache.purge('/shop/page', { soft: true })
      return Object.assign(site, {
        get: (sent) => get('/page', sent),
        ran: () => until(() => smartCache.stats().generations === 2),
      })
    }

    test('cors, compress, etag, helmet and rate-limit treat the client as on a hit, and count it once', async () => {
      const plugins = [
        [cors, { origin: true }],
        [compress],
        [etag],
        [helmet],
        [rateLimit, { max: 9, timeWindow: '1 hour', allowList: (request) => request.dogpile.isBackground }],
      ]
      const headers = { origin: 'https://a.test', ...GZIP }
      const site = await staleSite(plugins, () => PAGE, { headers: () => headers })
      const old = await site.get(headers)
      await site.ran()
      const fresh = await site.get(headers)
      expect([old.body, String(gunzipSync(fresh.bytes)), site.runs]).toEqual(['old', PAGE, 2])
      for (const [index, response] of [old, fresh].entries()) {
        expect(response.headers).toMatchObject({
          'access-control-allow-origin': headers.origin,
          'x-frame-options': 'SAMEORIGIN',
          'x-ratelimit-remaining': String(7 - index),
        })
      }
    })

    test("jwt's user reaches the handler", async () => {
      const headers = (app) => ({ authorization: `Bearer ${app.jwt.sign({ sub: 'ann' })}` })
      const options = { cache: { user: ({ user }) => user.sub }, headers, preHandler: (request) => request.jwtVerify() }
      const site = await staleSite([[jwt, { secret: SECRET }]], ({ user }) => user.sub, options)
      expect((await site.get(headers(site.app))).body).toBe('old')
      await site.ran()
      expect((await site.get(headers(site.app))).body).toBe('ann')
    })

    const SESSION = [[cookie], [session, { secret: SECRET, cookie: { secure: false }, saveUninitialized: false }]]
    const welcome = async ({ headers }, reply) => void (headers.ann && reply.setCookie('id', 'ann'))
    const nonces = [[helmet, { enableCSPNonces: true }]]

    test.each([
      ["a handler's setCookie", [[cookie]], (_request, reply) => reply.setCookie('id', 'ann')],
      ["a hook's setCookie", [[cookie]], () => {}, { preHandler: welcome }],
      ['a session that the handler starts', SESSION, (request) => request.session.set('name', 'ann')],
      ["helmet's nonce", nonces, (_request, reply) => reply.type('text/html')],
    ])('%s keeps a page out of the cache', async (_, plugins, touch, options) => {
      const handler = (request, reply) => {
        if (!request.headers.ann) return 'for all'
        touch(request, reply)
        return 'for ann'
      }
      const site = await staleSite(plugins, handler, options)
      const ann = await site.get({ ann: 'yes' })
      expect([ann.body, 'set-cookie' in ann.headers]).toEqual(['old', options !== undefined])
      await until(() => site.runs === 2)
      await until(async () => {
        const { body } = await site.get()
        expect(body).not.toBe('for ann')
        return body === 'for all'
      })
    })

    test("reply.helmet's header is stored with the page, as in the foreground", async () => {
      const site = await staleSite([[helmet]], (_request, reply) => {
        reply.helmet({ frameguard: { action: 'deny' } })
        return 'new'
      })
      expect(await site.get()).toMatchObject({ body: 'old', headers: { 'x-frame-options': 'SAMEORIGIN' } })
      await site.ran()
      expect(await site.get()).toMatchObject({ body: 'new', headers: { 'x-frame-options': 'DENY' } })
    })

    test("static's file is stored", async () => {
      const plugins = [[serveStatic, { root: import.meta.dirname, serve: false }]]
      const site = await staleSite(plugins, (_request, reply) => reply.sendFile('app.ts'))
      expect((await site.get()).body).toBe('old')
      await site.ran()
      expect((await site.get()).bytes).toEqual(readFileSync(`${import.meta.dirname}/app.ts`))
    })

    test('http-proxy fetches after its client has been answered', async () => {
      const release = gate()
      let runs = 0
      const upstream = bareApp()
      upstream.get('/*', (_request, reply) => {
        reply.header('cache-control', `max-age=${++runs === 1 ? 0 : 1000}, stale-while-revalidate=1000`)
        return runs === 1 ? 'old' : release.promise
      })
      const options = { upstream: await listen(upstream), ...cached({ ttl: 'headers', background: true }) }
      const get = await assemble([], (app) => app.register(proxy, options))
      expect([(await get('/a')).body, (await get('/a')).body]).toEqual(['old', 'old'])
      release.open('new')
      await until(async () => (await get('/a')).body === 'new')
      expect(runs).toBe(2)
    })
  })
})
