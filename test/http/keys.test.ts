import { expect, test } from 'vitest'
import { gate } from '../support/until'
import { ask, cachingApp, listen, oneRoute, statusOf, times } from './app'

/** Asks each request twice over, and returns which run answered it the second time. */
async function runsFor(route, requests) {
  for (const request of requests) await route.get(...request)
  return times(requests.length, async (index) => Number((await route.body(...requests[index])).slice(4)))
}

test('URLs that only look alike, and one path on two hosts, have separate entries', async () => {
  const requests = [
    ['/a-b'],
    ['/a/b'],
    ['/a_b'],
    ['/?x=1&x=2'],
    ['/?x=2&x=1'],
    ['/', { host: 'a' }],
    ['/', { host: 'b' }],
  ]
  expect(await runsFor(await oneRoute(), requests)).toEqual([1, 2, 3, 4, 5, 6, 7])
})

test('no part of a request can pass for its neighbour in the key', async () => {
  const route = await oneRoute({ vary: ['a', 'b'] })
  const requests = [
    { a: '1', b: '2' },
    { a: '11:2' },
    { a: '12', b: '' },
    { a: '', b: '12' },
    { b: '12' },
    { a: '-' },
    {},
  ]
  expect(
    await runsFor(
      route,
      requests.map((headers) => ['/', headers]),
    ),
  ).toEqual([1, 2, 3, 4, 5, 6, 7])
})

test('behind a trusted proxy, the forwarded host and scheme count', async () => {
  const route = await oneRoute({}, undefined, { server: { trustProxy: true } })
  const requests = [['/'], ['/', { 'x-forwarded-host': 'b' }], ['/', { 'x-forwarded-proto': 'https' }]]
  expect(await runsFor(route, requests)).toEqual([1, 2, 3])
})

test('both the original URL and its rewriting count', async () => {
  const rewriteUrl = ({ headers }) => (headers.mobile ? '/small' : '/large')
  const route = await oneRoute({}, undefined, { server: { rewriteUrl } })
  expect(await runsFor(route, [['/a'], ['/b'], ['/a', { mobile: '1' }]])).toEqual([1, 2, 3])
})

test('routes that differ only in constraints have separate entries', async () => {
  const app = await cachingApp()
  for (const version of ['1.0.0', '2.0.0']) {
    app.get('/', { constraints: { version }, config: { cache: { ttl: 60 } } }, async () => version)
  }
  for (const major of ['1', '2', '1']) {
    expect((await app.inject({ url: '/', headers: { 'accept-version': `${major}.x` } })).body).toBe(`${major}.0.0`)
  }
})

test('a custom constraint that is a function is refused, as no key could tell two apart', async () => {
  const app = await cachingApp()
  app.addConstraintStrategy({ name: 'plan', storage: () => new Map(), deriveConstraint: ({ headers }) => headers.plan })
  const declare = (plan) => app.get('/', { constraints: { plan }, config: { cache: { ttl: 60 } } }, () => 'page')
  declare('free')
  expect(() => declare(() => true)).toThrow(expect.objectContaining({ code: 'FST_DOGPILE_INVALID_OPTION' }))
})

test('query counts the named parameters as the handler reads them', async () => {
  const urls = ['/?page=1', '/?utm=x&p%61ge=1', '/?page=2', '/?page=1&page=2', '/?page=', '/', '/?utm=y', '/b?page=1']
  const route = await oneRoute({ query: ['page'] })
  expect(
    await runsFor(
      route,
      urls.map((url) => [url]),
    ),
  ).toEqual([1, 1, 2, 3, 4, 5, 5, 6])
})

test('a query that no key can hold bypasses', async () => {
  const route = await oneRoute({ query: ['ids'] }, undefined, {
    preHandler: async ({ query }) => {
      query.ids = new Set(query.ids)
    },
  })
  expect(statusOf(await route.get('/?ids=12'))).toBe('dogpile; fwd=bypass; detail=query')
})

test('key replaces the URL, while the host, vary and user still count', async () => {
  const route = await oneRoute({
    key: ({ query }) => [query.id],
    vary: ['X-Plan'],
    user: ({ headers }) => headers.who ?? 0,
  })
  const requests = [
    ['/a?id=1'],
    ['/b?id=1'],
    ['/a?id=2'],
    ...['x-plan', 'who', 'host'].map((name) => ['/a?id=1', { [name]: 'x' }]),
  ]
  expect(await runsFor(route, requests)).toEqual([1, 1, 2, 3, 4, 5])
  expect((await route.get('/a?id=1')).headers.vary).toBe('x-plan')
  expect((await route.get('/a')).json().code).toBe('FST_DOGPILE_INVALID_KEY')
})

test('skip bypasses', async () => {
  const route = await oneRoute({ skip: ({ headers }) => 'preview' in headers })
  await route.get()
  const skipped = await route.get('/', { preview: '1' })
  expect([skipped.body, statusOf(skipped), await route.body()]).toEqual([
    'run 2',
    'dogpile; fwd=bypass; detail=skip',
    'run 1',
  ])
})

test('each language gets its own response by Vary, among waiting requests too', async () => {
  const release = gate()
  const route = await oneRoute({}, async ({ headers }, reply) => {
    await release.promise
    return reply.header('Vary', 'Accept-Language').send(headers['accept-language'])
  })
  const languages = Array.from({ length: 12 }, (_, index) => ['en', 'de', 'fr'][index % 3])
  const askAll = () => times(12, (index) => route.body('/', { 'accept-language': languages[index] }))
  const first = askAll()
  await route.waiting(11)
  release.open()
  expect([await first, await askAll(), route.runs]).toEqual([languages, languages, 3])
})

test.each(['preHandler', 'onSend'])('a Vary that %s sets selects variants too', async (hook) => {
  const route = await oneRoute({}, undefined, {
    [hook]: async (_request, reply) => void reply.header('vary', 'x-plan'),
  })
  expect(await runsFor(route, [['/'], ['/', { 'x-plan': 'a' }], ['/', { 'x-plan': '' }]])).toEqual([1, 2, 3])
})

test('responses that disagree on what they vary by each reach only requests that fit', async () => {
  const route = await oneRoute({}, ({ headers }, reply, run) => {
    const name = run % 2 ? 'a' : 'b'
    return reply.header('vary', name).send({ name, value: headers[name] })
  })
  for (let index = 0; index < 32; index++) {
    const headers = { a: String(index % 4), b: String((index >> 2) % 4) }
    const { name, value } = (await route.get('/', headers)).json()
    expect(value).toBe(headers[name])
  }
})

test('a variant is named by what the client sent, even if the handler changes it', async () => {
  const route = await oneRoute({}, ({ headers }, reply) => {
    const { plan = 'none' } = headers
    headers.plan = 'free'
    return reply.header('vary', 'plan, constructor').send(plan)
  })
  expect([await route.body('/', { plan: 'gold' }), await route.body('/', { plan: 'free' })]).toEqual(['gold', 'free'])
})

test('a body that the handler encoded varies by Accept-Encoding, said or not', async () => {
  const route = await oneRoute({}, (_request, reply, run) =>
    reply.header('content-encoding', 'gzip').send(`run ${run}`),
  )
  expect(
    await runsFor(route, [['/', { 'accept-encoding': 'gzip' }], ['/'], ['/', { 'accept-encoding': 'GZIP' }]]),
  ).toEqual([1, 2, 1])
})

test('purge drops every response for a path, and no other', async () => {
  const route = await oneRoute({ user: ({ headers }) => headers.who ?? 'nobody' }, (_request, reply, run) =>
    reply.header('vary', 'plan').send(`run ${run}`),
  )
  const requests = [
    ['/a'],
    ['/a?x=1'],
    ...['host', 'who', 'plan'].map((name) => ['/a', { [name]: 'x' }]),
    ['/a/b'],
    ['/ab'],
  ]
  await runsFor(route, requests)
  await route.app.smartCache.purge('/a')
  expect(await runsFor(route, requests)).toEqual([8, 9, 10, 11, 12, 6, 7])
})

test.each([
  ['/café 1', '/caf%C3%A9%201'],
  ['/caf%C3%A9%201', '/c%61f%c3%a9%201'],
  ['/%63af%c3%a9 1?x', '/CAF%C3%A9%201//;a=1'],
  ['/100%', '/100%25'],
  ['/a', 'http://a.test/a'],
  // Only HTTP/2 lets a client send these bytes unescaped.
  ['/café', '/cafÃ©', true],
])('purge(%j) finds %j', async (path, spelling, http2 = false) => {
  const route = await oneRoute({}, undefined, { server: { http2 } })
  const origin = await listen(route.app)
  await ask(origin, spelling, { http2 })
  await route.app.smartCache.purge(path)
  expect(statusOf(await ask(origin, spelling, { http2 }))).toBe('dogpile; fwd=uri-miss; stored')
})

test.each([['a'], [''], [undefined], [7]])('purge(%j) is refused', async (path) => {
  await expect((await cachingApp()).smartCache.purge(path)).rejects.toMatchObject({
    code: 'FST_DOGPILE_INVALID_OPTION',
  })
})

test.each(['default', 'option', 'hook', 'handler'])('a response is invalidated by a tag from the %s', async (tag) => {
  const route = await oneRoute(
    { tags: ({ query }) => [query.tag] },
    (_request, reply, run) => reply.cacheTags('handler').send(`run ${run}`),
    {
      plugin: { defaults: { tags: ['default'] } },
      preHandler: async (_request, reply) => void reply.cacheTags('hook'),
    },
  )
  await route.get('/?tag=option')
  await route.app.smartCache.invalidateTags('other')
  expect(await route.body('/?tag=option')).toBe('run 1')
  await route.app.smartCache.invalidateTags(tag)
  expect(await route.body('/?tag=option')).toBe('run 2')
})

test('a purge or an invalidation during a generation wins', async () => {
  const route = await oneRoute({}, async function (_request, reply, run) {
    if (run === 1) await this.smartCache.purge('/')
    if (run === 2) await this.smartCache.invalidateTags('late')
    return reply.cacheTags('late').send(`run ${run}`)
  })
  for (const run of [1, 2, 3, 3]) expect(await route.body()).toBe(`run ${run}`)
})

test.each([
  [
    'constraints',
    (options, name) => Object.assign(options, { constraints: { version: `${name}.0.0` } }),
    () => '/page',
  ],
  ['URLs', (options, name) => Object.assign(options, { url: `/${name}${options.url}` }), (name) => `/${name}/page`],
])('routes that a later onRoute hook gives different %s have separate entries', async (_, change, urlOf) => {
  const app = await cachingApp()
  for (const name of ['1', '2']) {
    app.register(async (child) => {
      child.addHook('onRoute', (options) => void change(options, name))
      child.get('/page', { config: { cache: { ttl: 60, key: () => 'page' } } }, () => name)
    })
  }
  for (const name of ['1', '2']) {
    expect((await app.inject({ url: urlOf(name), headers: { 'accept-version': `${name}.x` } })).body).toBe(name)
  }
})

test.each(['/api', '/api/'])("HEAD and GET share the entry of a prefix's own route at %s", async (url) => {
  const app = await cachingApp()
  app.register(async (child) => child.get('/', { config: { cache: { ttl: 60 } } }, () => 'page'), { prefix: '/api' })
  await app.inject({ method: 'HEAD', url })
  expect(statusOf(await app.inject(url))).toContain('hit')
})

test.each(['x-plan; x-region', 'x-region x-plan', '"x-plan"'])('Vary: %s selects by X-Plan', async (vary) => {
  const route = await oneRoute({}, (request, reply) => reply.header('vary', vary).send(request.headers['x-plan']))
  for (const plan of ['gold', 'free']) expect(await route.body('/', { 'x-plan': plan })).toBe(plan)
})

test('with a fixed ttl, a spelling that the handler does not know gets a variant of its own', async () => {
  const route = await oneRoute({}, (request, reply) =>
    reply.header('vary', 'accept-language').send(request.headers['accept-language'] === 'de' ? 'Hallo' : 'Hello'),
  )
  await route.get('/', { 'accept-language': 'DE' })
  expect(await route.body('/', { 'accept-language': 'de' })).toBe('Hallo')
})

test.each([[null], [{ parsed: true }]])('a header that a hook turns into %j counts as it was sent', async (value) => {
  const preHandler = async (request) => {
    request.headers['x-plan'] = value
  }
  const route = await oneRoute({ vary: ['x-plan'] }, undefined, { preHandler })
  const bodies = []
  for (const plan of ['gold', 'free', 'gold']) bodies.push(await route.body('/', { 'x-plan': plan }))
  expect(bodies).toEqual(['run 1', 'run 2', 'run 1'])
})

test.each(['the tenant', 'the+tenant', '%74he%20ten%61nt'])(
  'a parameter in query counts though a hook has taken it away, when sent as %s',
  async (sent) => {
    const preValidation = async (request) => {
      request.params.tenant = request.query['the tenant'] ?? 'nobody'
      request.query = {}
    }
    const route = await oneRoute({ query: ['the tenant'] }, (request) => request.params.tenant, { preValidation })
    for (const tenant of ['ann', 'bob']) expect(await route.body(`/?x=1&${sent}=${tenant}`)).toBe(tenant)
    expect([await route.body('/?x=1'), await route.body('/?x=the+tenant'), route.runs]).toEqual(['nobody', 'nobody', 3])
  },
)

test.each(['café 1', 'a;b', '100%', 'c#', 'why?'])('purge takes a path with the decoded parameter %j', async (tag) => {
  const route = await oneRoute()
  const url = `/tags/${encodeURIComponent(tag)}`
  await route.get(url)
  await route.app.smartCache.purge(`/tags/${tag}`)
  expect(await route.body(url)).toBe('run 2')
})
