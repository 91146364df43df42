import { describe, expect, onTestFinished, test } from 'vitest'
import { startMemcached } from '../support/memcached'
import { gate } from '../support/until'
import { oneRoute, statusOf, times } from './app'

test.each(['authorization', 'cookie', 'x-api-key', 'x-token'])(
  'a request with %s neither reads nor fills the cache',
  async (name) => {
    const route = await oneRoute({}, undefined, { plugin: { credentialHeaders: ['X-Token'] } })
    const secret = { [name]: 'secret' }
    expect([await route.body('/', secret), await route.body(), await route.body('/', secret)]).toEqual([
      'run 1',
      'run 2',
      'run 3',
    ])
    expect(statusOf(await route.get('/', secret, 'HEAD'))).toBe(`dogpile; fwd=bypass; detail=${name}`)
    expect(route.app.warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_CREDENTIALS .*shared.*user/)])
    expect(route.app.smartCache.stats().bypasses).toBe(3)
  },
)

test('headers that a schema strips still count', async () => {
  const route = await oneRoute({ vary: ['x-plan'] }, undefined, {
    schema: { headers: { type: 'object', properties: {}, additionalProperties: false } },
  })
  await route.get()
  expect(statusOf(await route.get('/', { authorization: 'ann' }))).toContain('bypass')
  expect(statusOf(await route.get('/', { 'x-plan': 'gold' }))).toContain('miss')
  expect(statusOf(await route.get('/', { host: 'other.test' }))).toContain('miss')
})

test('a credential that a hook adds counts', async () => {
  const onRequest = async (request) => {
    request.headers = { authorization: request.query.token }
  }
  const route = await oneRoute({ query: [] }, undefined, { onRequest })
  expect([await route.body('/?token=ann'), await route.body('/?token=bob')]).toEqual(['run 1', 'run 2'])
})

test('a warm shared route still answers 401 without a token', async () => {
  const preHandler = async (request, reply) => (request.headers.authorization ? undefined : reply.code(401).send())
  const route = await oneRoute({ shared: true }, undefined, { preHandler })
  await route.get('/', { authorization: 'ann' })
  expect(await route.body('/', { authorization: 'bob' })).toBe('run 1')
  expect((await route.get()).statusCode).toBe(401)
})

test('user keeps one entry for each, private responses included', async () => {
  const route = await oneRoute({ user: (request) => request.headers.authorization }, (_request, reply, run) =>
    reply.header('cache-control', 'private').send(`run ${run}`),
  )
  const bodies = []
  for (const authorization of ['ann', 'bob', 'ann', 'bob']) bodies.push(await route.body('/', { authorization }))
  expect(bodies).toEqual(['run 1', 'run 2', 'run 1', 'run 2'])
})

test.each([[undefined], [null], [''], [Number.NaN], [Infinity], [true], [{}]])('a user of %s bypasses', async (id) => {
  const route = await oneRoute({ user: () => id })
  expect(statusOf(await route.get())).toBe('dogpile; fwd=bypass; detail=user')
})

describe.each(['skip', 'user', 'key', 'tags'])('an async %s', (option) => {
  test.each([
    ['resolves', async () => 'ann'],
    ['rejects', () => Promise.reject(new Error('no session'))],
  ])('that %s is an error that names the option, and ends no process', async (_, callback) => {
    const route = await oneRoute({ [option]: callback })
    expect([(await route.get()).json(), route.runs]).toEqual([
      expect.objectContaining({
        code: 'FST_DOGPILE_INVALID_OPTION',
        message: expect.stringMatching(`config.cache.${option}.*synchronous`),
      }),
      0,
    ])
  })
})

test('fifty requests to a route that sets a cookie get fifty cookies, after one wait', async () => {
  const [first, rest] = [gate(), gate()]
  const route = await oneRoute({}, async (_request, reply, run) => {
    await (run === 1 ? first : rest).promise
    return reply.header('set-cookie', `id=${run}`).send(`run ${run}`)
  })
  const responses = times(50, () => route.get())
  await route.waiting(49)
  first.open()
  // All of the others are in their handlers at once.
  await route.started(50)
  rest.open()
  const pairs = (await responses).map((each) => [each.headers['set-cookie'], each.body])
  expect(new Set(pairs.map(([cookie]) => cookie)).size).toBe(50)
  for (const [cookie, body] of pairs) expect(cookie).toBe(body.replace('run ', 'id='))
  expect(route.app.warnings()).toEqual([expect.stringContaining('FST_DOGPILE_SET_COOKIE')])
})

const UNCACHEABLE = [
  ['set-cookie', 'Set-Cookie', ['a=1', 'b=2']],
  ['set-cookie', 'Set-Cookie2', 'a=1'],
  ['no-store', 'Cache-Control', 'max-age=5,NO-STORE'],
  ['no-store', 'cache-control', ['public', ' no-store ']],
  ['private', 'CACHE-CONTROL', 'Private="x-a, x-b", max-age=5'],
  ['private', 'Cache-Control', 'private; max-age=5'],
  ['no-store', 'Cache-Control', 'max-age=0 no-store'],
  ['vary', 'Vary', ['accept', ' * ']],
]
const SETTERS = {
  'the handler': (set) => ({ handler: set }),
  'the handler, on reply.raw': (_set, setRaw) => ({ handler: setRaw }),
  'an earlier hook': (set) => ({ preHandler: set }),
  'an onSend hook': (set) => ({ onSend: set }),
}

test.each(Object.keys(SETTERS))('a header that forbids storing is obeyed when set by %s', async (who) => {
  for (const [detail, name, value] of UNCACHEABLE) {
    const { handler, ...hooks } = SETTERS[who](
      async (_request, reply) => void reply.header(name, value),
      async (_request, reply) => void reply.raw.setHeader(name, value),
    )
    const route = await oneRoute(
      {},
      async (request, reply, run) => (await handler?.(request, reply)) ?? `run ${run}`,
      hooks,
    )
    expect(statusOf(await route.get())).toBe(`dogpile; fwd=uri-miss; detail=${detail}`)
    expect(await route.body()).toBe('run 2')
  }
})

test('a directive inside quotes is no directive', async () => {
  const route = await oneRoute({}, (_request, reply) =>
    reply.header('cache-control', 'note="a, no-store"').send('page'),
  )
  expect(statusOf(await route.get())).toContain('stored')
})

test('later requests run side by side until a response may be stored again', async () => {
  const release = gate()
  const route = await oneRoute({}, async (_request, reply, run) => {
    if (run > 1) await release.promise
    return reply.code(run <= 4 ? 403 : 200).send(`run ${run}`)
  })
  await route.get()
  const responses = times(3, () => route.get())
  await route.started(4)
  release.open()
  await responses
  expect([await route.body(), await route.body()]).toEqual(['run 5', 'run 5'])
})

test("a waiter never gets another request's 403", async () => {
  const release = gate()
  const route = await oneRoute({}, async (request, _reply, run) => {
    await release.promise
    if (run === 1) throw Object.assign(new Error(`not for ${request.headers.who}`), { statusCode: 403 })
    return 'page'
  })
  const responses = times(3, (who) => route.get('/', { who }))
  await route.waiting(2)
  release.open()
  expect((await responses).map((each) => each.statusCode).sort()).toEqual([200, 200, 403])
})

test("a cookie in an error's headers reaches no waiter", async () => {
  const release = gate()
  const route = await oneRoute({}, () => release.promise)
  const responses = times(3, () => route.get())
  await route.waiting(2)
  release.fail(Object.assign(new Error('failed'), { headers: { 'Set-Cookie': 'id=ann' } }))
  expect((await responses).map((each) => [each.statusCode, each.headers['set-cookie']]).sort()).toEqual([
    [500, undefined],
    [500, undefined],
    [500, 'id=ann'],
  ])
})

test.each([
  ['GET', { 'if-none-match': '*' }],
  ['HEAD', {}],
])('a first %s with %j cannot slip a page past the hook that marks it private', async (method, headers) => {
  const onSend = async (request, reply) => {
    if (request.method === 'GET' && reply.statusCode === 200) reply.header('cache-control', 'private')
  }
  const route = await oneRoute({}, undefined, { onSend })
  await route.get('/', headers, method)
  expect(await route.body()).toBe('run 2')
})

test('a response that a hook makes personal gets no ETag of ours', async () => {
  const route = await oneRoute({}, () => 'hello, NAME', {
    onSend: async (request, reply, page) => {
      reply.header('cache-control', 'private')
      return page.replace('NAME', request.headers.who)
    },
  })
  const { body, headers } = await route.get('/', { who: 'ann' })
  expect([body, headers.etag]).toEqual(['hello, ann', undefined])
})

test.each([
  ['drops shared', { shared: true }, 'authorization', {}],
  ['names a credential header', {}, 'x-token', { credentialHeaders: ['x-token'] }],
])('a release that %s serves nothing that the last one stored for a signed-in user', async (_, cache, name, fixed) => {
  const memcached = await startMemcached()
  onTestFinished(() => memcached.stop())
  const plugin = { servers: memcached.address, client: { timeout: '10s' } }
  const greet = (request) => `hello, ${request.headers[name] ?? 'guest'}`
  const leaky = await oneRoute(cache, greet, { plugin })
  expect(statusOf(await leaky.get('/', { [name]: 'ann' }))).toContain('stored')
  const mended = await oneRoute({}, greet, { plugin: { ...plugin, ...fixed } })
  expect(await mended.body()).toBe('hello, guest')
})
