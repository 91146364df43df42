/** The right lifetime and the right variant for a page. */
import { describe, expect, test } from 'vitest'
import { stopClock } from '../support/stores'
import { gate, until } from '../support/until'
import { cachingApp, MODES, oneRoute, statusOf, times, warned } from './app'

const controlOf = ({ headers }) => headers['cache-control']
const rows = (count) => Array.from({ length: count }, (_, id) => `row:${id}`)

function withLogs() {
  const logs = []
  return { logs, server: { logger: { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line)) } } } }
}

describe('browsers and CDNs are told', () => {
  test('to keep a 404 for 10 s and not as immutable, on a miss and a hit, and the file itself for a year', async () => {
    const cacheControl = 'public, max-age=31536000, immutable'
    const route = await oneRoute({ cacheControl }, ({ url }, reply) => reply.code(url === '/' ? 200 : 404).send('file'))
    const responses = [await route.get('/missing'), await route.get('/missing'), await route.get()]
    expect(responses.map(controlOf)).toEqual(['public, max-age=10', 'public, max-age=10', cacheControl])
  })

  describe.each([
    ['cacheControl', { cacheControl: 'max-age=5, s-maxage=86400, stale-if-error=600' }, {}],
    ['its handler', {}, { 'cache-control': 'max-age=5, s-maxage=86400, stale-if-error=600' }],
  ])('to keep for 10 s a page that %s gives a day', (_, cache, headers) => {
    const CUT = 'max-age=5, s-maxage=10, stale-if-error=600'
    async function staleRoute(again) {
      const route = await oneRoute(
        cache,
        (_request, reply, run) => reply.headers(headers) && (run === 1 ? 'old' : again()),
      )
      const { etag } = (await route.get()).headers
      await route.makeStale()
      return Object.assign(route, { etag })
    }

    test('while it is stale, in a 304 too, and the new page for a day again', async () => {
      const release = gate()
      const route = await staleRoute(() => release.promise)
      const regenerating = route.get().then()
      await route.started(2)
      const stale = [await route.get(), await route.get('/', { 'if-none-match': route.etag })]
      expect(stale.map((each) => [each.statusCode, controlOf(each)])).toEqual([
        [200, CUT],
        [304, CUT],
      ])
      release.open('new')
      for (const fresh of [await regenerating, await route.get()]) expect(controlOf(fresh)).toContain('s-maxage=86400')
    })

    test('when it stands in for a failure', async () => {
      const route = await staleRoute(() => Promise.reject(new Error('down')))
      expect(controlOf(await route.get())).toBe(CUT)
    })

    test('when an invalidation has overtaken its generation', async () => {
      const route = await staleRoute(() => route.app.smartCache.purge('/').then(() => 'outdated'))
      const response = await route.get()
      expect([controlOf(response), statusOf(response)]).toEqual([CUT, 'dogpile; fwd=stale; detail=invalidated'])
    })
  })

  describe.each([false, true])(
    'to keep for 10 s what an invalidation with soft: %s overtook, by its waiters too',
    (soft) => {
      const options = { ttl: 60, tags: ['offers'] }

      test.each([
        ['a page', { cache: options }, (_reply, load) => load()],
        ['a value of reply.cached', {}, (reply, load) => reply.cached('key', options, load)],
      ])('%s', async (_, config, answer) => {
        const [app, started, release] = [await cachingApp(), gate(), gate()]
        const load = () => started.open() ?? release.promise
        app.get('/', { config }, (_request, reply) => answer(reply.header('cache-control', 's-maxage=600'), load))
        const responses = times(3, () => app.inject('/'))
        await started.promise
        await until(() => app.smartCache.stats().waits === 2)
        await app.smartCache.invalidateTags('offers', { soft })
        release.open('outdated')
        expect((await responses).map(controlOf)).toEqual(Array(3).fill('s-maxage=10'))
      })
    },
  )

  test('the same of a stale value of reply.cached, in every header that states a lifetime', async () => {
    const now = stopClock() && Date.now()
    const app = await cachingApp()
    const headers = { 'cdn-cache-control': 'max-age=600', expires: new Date(now + 600_000).toUTCString() }
    app.get('/', (_request, reply) => reply.headers(headers).cached('key', 60, () => Promise.reject(new Error('down'))))
    await app.smartCache.set('key', 'old')
    expect((await app.inject('/')).headers).toMatchObject(headers)
    await app.smartCache.delete('key', { soft: true })
    expect((await app.inject('/')).headers).toMatchObject({
      'cdn-cache-control': 'max-age=10',
      expires: new Date(now + 10_000).toUTCString(),
    })
  })
})

describe('reply.cacheTtl', () => {
  const brief = async (_request, reply) => void reply.cacheTtl('10s')

  describe.each(MODES)('with %s', (_, cache, allow) => {
    test.each([
      ['the handler', (reply) => reply.cacheTtl('10s').send('page'), {}],
      ['a preHandler hook', (reply) => reply.send('page'), { preHandler: brief }],
      ['an onSend hook', (reply) => reply.send('page'), { onSend: brief }],
      [
        'the error handler',
        () => Promise.reject(new Error('no such row')),
        { errorHandler: (_error, _request, reply) => reply.cacheTtl(10).code(404).send('page') },
      ],
    ])('from %s gives a response a short life', async (_, send, more) => {
      const advance = stopClock()
      const route = await oneRoute(cache, (_request, reply) => send(allow(reply)), more)
      await route.get()
      advance(9999)
      expect([statusOf(await route.get()), route.runs]).toEqual(['dogpile; hit; ttl=0', 1])
      advance(1)
      expect([await route.body(), route.runs]).toEqual(['page', 2])
    })

    test.each([0, -5, '-5s'])('of %j stores nothing, hands the response to no waiter, and says why', async (ttl) => {
      const release = gate()
      const route = await oneRoute(cache, (_request, reply, run) =>
        release.promise.then(() => allow(reply).cacheTtl(ttl) && `run ${run}`),
      )
      const responses = times(3, () => route.get())
      await route.waiting(2)
      release.open()
      expect((await responses).map(({ body }) => body).sort()).toEqual(['run 1', 'run 2', 'run 3'])
      expect(statusOf(await route.get())).toBe('dogpile; fwd=uri-miss; detail=ttl')
    })
  })

  test.each([
    ['10s', 'public, max-age=0, s-maxage=10'],
    ['2m', 'public, max-age=0, s-maxage=600'],
    [Infinity, 'public, max-age=0, s-maxage=600'],
  ])('of %j on a route of a minute has a CDN told %j', async (ttl, control) => {
    const cacheControl = 'public, max-age=0, s-maxage=600'
    const route = await oneRoute({ cacheControl }, (_request, reply) => reply.cacheTtl(ttl).send('page'))
    expect([controlOf(await route.get()), controlOf(await route.get()), route.runs]).toEqual([control, control, 1])
  })

  test('is the ttl of the value of reply.cached, unless its generator sets one', async () => {
    const now = stopClock() && Date.now()
    const app = await cachingApp()
    app.get('/:key', ({ params: { key } }, reply) =>
      reply.cacheTtl('10s').cached(key, '1h', ({ setTtl }) => (key === 'own' && setTtl('20s')) || key),
    )
    for (const key of ['plain', 'own']) await app.inject(`/${key}`)
    const entries = [await app.smartCache.peek('plain'), await app.smartCache.peek('own')]
    expect(entries.map(({ staleAt }) => staleAt - now)).toEqual([10_000, 20_000])
  })

  test('refuses what is no duration', async () => {
    const route = await oneRoute({}, (_request, reply) => reply.cacheTtl('soon').send('page'))
    expect((await route.get()).json().message).toMatch(/cacheTtl.*duration/)
  })
})

describe('vary as an object', () => {
  const languageOf = ({ headers }) => (headers['accept-language']?.startsWith('de') ? 'de' : 'en')
  const currencyOf = ({ headers }) => /currency=(\w+)/.exec(headers.cookie)?.[1]
  const takesGzip = ({ headers }) => /gzip/.test(headers['accept-encoding'])

  test.each([
    ['accept-language', languageOf, (id) => `${id % 2 ? 'de' : 'en'}-X${id},fr;q=0.${id}`, {}],
    [
      'cookie',
      currencyOf,
      (id) => `_ga=${id}${id % 2 ? '; currency=EUR' : ''}`,
      { ignoreCookies: ['_ga', 'currency'] },
    ],
    ['accept-encoding', takesGzip, (id) => `x${id}${id % 2 ? ', gzip' : ''}`, {}],
  ])('gives 120 browsers two entries by %s, though the response names it too', async (name, select, sent, plugin) => {
    const handler = (request, reply) => reply.header('vary', name).send(`${select(request)}`)
    const route = await oneRoute({ vary: { [name]: select } }, handler, { plugin })
    for (let id = 0; id < 120; id++) {
      const headers = { [name]: sent(id) }
      expect(await route.get('/', headers)).toMatchObject({ body: `${select({ headers })}`, headers: { vary: name } })
    }
    expect(route.runs).toBe(2)
  })

  test('tells undefined, null and their texts apart', async () => {
    const results = [undefined, 'undefined', null, 'null', true, 'true', '', '-']
    const route = await oneRoute({ vary: { 'X-Choice': ({ headers }) => results[headers['x-choice']] } })
    for (const _ of ['miss', 'hit'])
      for (const index of results.keys()) expect(await route.body('/', { 'x-choice': index })).toBe(`run ${index + 1}`)
  })

  test('lifts no bypass for credentials', async () => {
    const route = await oneRoute({ vary: { cookie: currencyOf } })
    expect((await route.get('/', { cookie: 'currency=EUR; session=ann' })).headers).toMatchObject({
      'cache-status': 'dogpile; fwd=bypass; detail=cookie',
      vary: 'cookie',
    })
  })

  test.each([
    [{ 'x-plan': false }, 'vary.x-plan'],
    [{ 'no name': true }, 'header name'],
    [new Set(['x-plan']), 'an array of header names'],
  ])('%o is refused at start-up', async (vary, message) => {
    await expect(oneRoute({ vary })).rejects.toThrow(message)
  })

  test('with an async function is an error that names the header', async () => {
    const route = await oneRoute({ vary: { 'x-plan': async () => 'gold' } })
    expect((await route.get()).json().message).toMatch(/vary.x-plan.*synchronous/)
  })
})

describe('tagHeader', () => {
  test.each([
    ['Surrogate-Key', ' '],
    ['xkey', ' '],
    ['cache-tag', ','],
  ])("%s has a response's own tags on a miss, a hit and a 304, as they were stored", async (tagHeader, separator) => {
    const name = tagHeader.toLowerCase()
    const route = await oneRoute(
      { tagHeader, key: () => 'one', tags: ({ url }) => [`url:${url}`, 'site'] },
      (_request, reply) => reply.header(name, 'upstream').cacheTags('a b,c', 'zürich\n', '\ud800').send('page'),
      { plugin: { defaults: { tags: ['site'] } }, onSend: async (_request, reply) => void reply.cacheTags('hook') },
    )
    const tags = ['upstream', 'site', 'url:/a', 'a%20b%2Cc', 'z%C3%BCrich%0A', '%EF%BF%BD', 'hook'].join(separator)
    const responses = [await route.get('/a'), await route.get('/b'), await route.get('/c', { 'if-none-match': '*' })]
    expect(responses.map(({ headers }) => headers[name])).toEqual([tags, tags, tags])
  })

  test.each(['preHandler', 'onSend'])(
    "keeps the tags of a %s hook, each on its own request's response",
    async (hook) => {
      const addOwn = async ({ headers }, reply) => void reply.header('xkey', headers['x-site'])
      const route = await oneRoute({ tagHeader: 'xkey', tags: ['page'] }, undefined, { [hook]: addOwn })
      const tagsAt = async (site) => (await route.get('/', { 'x-site': site })).headers.xkey
      expect([await tagsAt('a'), await tagsAt('b'), await tagsAt('c'), route.runs]).toEqual([
        'a page',
        'b page',
        'c page',
        1,
      ])
    },
  )

  test('is not on a response that bypasses or is refused', async () => {
    const route = await oneRoute({ tagHeader: 'xkey', tags: ['t'] }, (_request, reply) => reply.code(403).send())
    for (const headers of [{}, { cookie: 'id=1' }]) expect((await route.get('/', headers)).headers.xkey).toBeUndefined()
  })

  test('is left out past 16 KiB, with one warning, and the page is stored', async () => {
    const handler = ({ url }, reply) =>
      reply.cacheTags(...rows(1000).map((tag) => tag.padEnd(url.slice(1), '.'))).send('page')
    const route = await oneRoute({ tagHeader: 'xkey' }, handler)
    const responses = [await route.get('/15'), await route.get('/16'), await route.get('/16')]
    expect(responses.map(({ headers }) => headers.xkey?.length)).toEqual([15_999, undefined, undefined])
    expect([route.runs, warned(route.app)]).toEqual([2, ['TAG_HEADER']])
  })

  test.each(['set-cookie', 'no name'])('%j is refused at start-up', async (tagHeader) => {
    await expect(oneRoute({ tagHeader })).rejects.toThrow('tagHeader')
  })
})

describe('at start-up, query is held against the schema', () => {
  const listing = { type: 'object', properties: { page: {}, sort: {} } }

  test.each([
    ['a parameter that it lacks', ['page'], listing, /`sort` is only in the schema/],
    ['a typo', ['page', 'sort', 'pgae'], listing, /`pgae` is only in `query`/],
    ['a parameter of a shared schema', ['page'], { allOf: [{ $ref: 'listing#' }] }, /`sort` is only in the schema/],
  ])('and one warning names %s', async (_, query, querystring, message) => {
    const setup = (app) => void app.addSchema({ $id: 'listing', ...listing })
    const { app } = await oneRoute({ query }, undefined, { setup, schema: { querystring } })
    await app.ready()
    expect([warned(app), app.warnings()[0]]).toEqual([['QUERY'], expect.stringMatching(message)])
  })

  test.each([
    ['they agree', { query: ['sort', 'page'] }, {}],
    ['ignoreQuery lists the other', { query: ['page'] }, { ignoreQuery: ['sort'] }],
    ['key takes its place', { query: ['page'], key: () => 'k' }, {}],
  ])('and there is none where %s', async (_, cache, plugin) => {
    const { app } = await oneRoute(cache, undefined, { plugin, schema: { querystring: listing } })
    await app.ready()
    expect(warned(app)).toEqual([])
  })
})

describe('a page that the cache cannot hold is sent, says why it was not stored, and is logged once', () => {
  const tagEach = (count) => (_request, reply) =>
    rows(count)
      .reduce((each, tag) => each.cacheTags(tag), reply)
      .send('page')

  test.each([
    ['1,001 added tags', {}, tagEach(1001), 'tags'],
    ['100,000 added tags', {}, tagEach(100_000), 'tags'],
    ['1,000 added tags and one of its route', { tags: ['one'] }, tagEach(1000), 'tags'],
    ['1,001 tags from its callback', { tags: () => rows(1001) }, () => 'page', 'tags'],
    ['a body past maxValueBytes', {}, () => 'page'.padEnd(50_000), 'too-large'],
  ])('with %s', async (_, cache, handler, detail) => {
    const { logs, server } = withLogs()
    const route = await oneRoute(cache, handler, {
      server,
      plugin: { maxValueBytes: detail === 'tags' ? 1 << 24 : 40_000 },
    })
    for (const response of [await route.get(), await route.get('/other'), await route.get()])
      expect([response.body.trim(), statusOf(response)]).toEqual(['page', `dogpile; fwd=uri-miss; detail=${detail}`])
    expect(logs).toMatchObject([{ route: '/*' }])
  })

  test('and with the cache off, too many tags are no error either', async () => {
    const route = await oneRoute({}, tagEach(1001), { plugin: { enabled: false } })
    expect(await route.body()).toBe('page')
  })

  test('but 1,000 tags are stored, and each invalidates it', async () => {
    const route = await oneRoute({}, tagEach(1000))
    await route.get()
    await route.get()
    await route.app.smartCache.invalidateTags('row:999')
    await route.get()
    expect(route.runs).toBe(2)
  })
})
