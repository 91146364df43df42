import { PassThrough, Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { gate } from '../support/until'
import { ask, listen, oneRoute } from './app'

/** A route whose stream calls `decide` before its first chunk, which is when Node would write the head. */
async function deciding(cache, decide) {
  async function* page(reply, run) {
    await nextTurn()
    decide(reply, run)
    yield `run ${run}`
  }
  const route = await oneRoute(cache, (_request, reply, run) =>
    reply.header('cache-control', 'public').send(Readable.from(page(reply, run))),
  )
  const origin = await listen(route.app)
  return Object.assign(route, { ask: () => ask(origin, '/') })
}

const answerOf = ({ statusCode, body }) => `${statusCode} ${body}`

describe.each([
  ['bypassed', { skip: () => true }],
  ['cached', {}],
  ['cached with cacheControl', { cacheControl: 'max-age=5' }],
])('%s, what a stream sets before its first chunk', (_, cache) => {
  test('is sent if it is a 500, and not stored', async () => {
    const route = await deciding(cache, (reply, run) => run === 1 && reply.code(500))
    expect([await route.ask(), await route.ask()].map(answerOf)).toEqual(['500 run 1', '200 run 2'])
  })

  test.each([
    ['cache-control', 'private'],
    ['set-cookie', 'id=ann'],
  ])('is sent if it is %s: %s, and keeps the response from others', async (name, value) => {
    const route = await deciding(cache, ({ raw }, run) => run === 1 && raw.setHeader(name, value))
    expect([`${(await route.ask()).headers[name]}`, (await route.ask()).body]).toEqual([value, 'run 2'])
  })
})

test('a status and a header that a stream sets are on its hits', async () => {
  const route = await deciding({}, (reply) => reply.code(404).raw.setHeader('x-rows', '0'))
  for (const response of [await route.ask(), await route.ask()])
    expect([answerOf(response), response.headers['x-rows']]).toEqual(['404 run 1', '0'])
})

test('the old response stands in for a 500 that a stream sets', async () => {
  const route = await deciding({}, (reply, run) => run === 2 && reply.code(500))
  await route.ask()
  await route.makeStale()
  expect([answerOf(await route.ask()), route.runs]).toEqual(['200 run 1', 2])
})

describe.each([
  ['bypassed', { skip: () => true }],
  ['cached', {}],
])('%s, the head is as Node would write it', (_, cache) => {
  test.each([
    ['appends to Vary', ({ raw }) => raw.appendHeader('vary', 'accept-language')],
    ["sets Fastify's Vary, too late", (reply) => reply.header('vary', 'accept-language')],
  ])("a stream that %s keeps the handler's, and one user's page from another", async (_way, change) => {
    async function* page({ headers }, reply) {
      await nextTurn()
      change(reply)
      yield `page of ${headers['x-user']}`
    }
    const route = await oneRoute(cache, (request, reply) =>
      reply.header('vary', 'x-user').send(Readable.from(page(request, reply))),
    )
    const origin = await listen(route.app)
    const ann = await ask(origin, '/', { headers: { 'x-user': 'ann' } })
    const bob = await ask(origin, '/', { headers: { 'x-user': 'bob' } })
    expect([bob.body, ann.headers.vary]).toEqual(['page of bob', expect.stringContaining('x-user')])
  })

  test.each([
    ['at once', 10, (reply, body) => reply.send(body).header('cache-control', 'private')],
    ['at once', 5000, (reply, body) => reply.send(body).header('cache-control', 'private')],
    [
      'as a helper returns',
      10,
      (reply, body) => (async () => void reply.send(body))().then(() => reply.header('cache-control', 'private')),
    ],
  ])('behind an async hook, a header counts that is set %s after a stream of %i bytes', async (_when, bytes, send) => {
    const handler = ({ headers }, reply) => send(reply, Readable.from([headers['x-user'].padEnd(bytes)]))
    const route = await oneRoute(cache, handler, { plugin: { maxValueBytes: 2048 }, onSend: () => nextTurn() })
    const [ann, bob] = [await route.get('/', { 'x-user': 'ann' }), await route.get('/', { 'x-user': 'bob' })]
    expect([ann.headers['cache-control'], bob.body.trim()]).toEqual(['private', 'bob'])
  })

  test("a stream's default Cache-Control does not replace the handler's", async () => {
    async function* page({ raw }) {
      await nextTurn()
      if (!raw.hasHeader('cache-control')) raw.setHeader('cache-control', 'public, max-age=3600')
      yield 'page'
    }
    const route = await oneRoute({ ...cache, user: () => 'ann' }, (_request, reply) =>
      reply.header('cache-control', 'private').send(Readable.from(page(reply))),
    )
    expect((await ask(await listen(route.app), '/')).headers['cache-control']).toBe('private')
  })

  test.each([
    ['writeHead', false, (raw) => raw.writeHead(200, { 'x-rows': '1' })],
    ['writeHead', true, (raw) => raw.writeHead(200, { 'x-rows': '1' })],
    ['flushHeaders', false, (raw) => raw.flushHeaders()],
    ['flushHeaders', true, (raw) => raw.flushHeaders()],
  ])('a source that calls %s is sent, and not stored (HTTP/2: %s)', async (_method, http2, write) => {
    const handler = (_request, reply, run) => {
      const body = new PassThrough()
      void nextTurn().then(() => [write(reply.raw), setImmediate(() => body.end(`run ${run}`))])
      return reply.type('text/plain').send(body)
    }
    const origin = await listen((await oneRoute(cache, handler, { server: { http2 } })).app)
    for (const run of [1, 2]) expect(answerOf(await ask(origin, '/', { http2 }))).toBe(`200 run ${run}`)
  })

  test.each([10, 5000])('an onSend hook can remove a header from a stream of %i bytes', async (bytes) => {
    const route = await oneRoute(
      cache,
      (_request, reply) => reply.header('x-own', '1').send(Readable.from(['x'.repeat(bytes)])),
      {
        plugin: { maxValueBytes: 2048 },
        onRequest: async (_request, reply) => void reply.header('x-hook', '1'),
        onSend: async (_request, reply) => void reply.removeHeader('x-own').removeHeader('x-hook'),
      },
    )
    const { headers } = await route.get()
    expect([headers['x-own'], headers['x-hook']]).toEqual([undefined, undefined])
  })

  test("a deadline that passes after a stream's first chunk leaves its status alone", async () => {
    const flowing = gate()
    async function* page() {
      yield 'first '
      await nextTurn()
      flowing.open()
      await nextTurn()
      yield 'second'
    }
    const onRequest = async (_request, reply) => {
      void flowing.promise.then(() => void (reply.raw.headersSent || reply.code(504).send('too late')))
    }
    const route = await oneRoute(cache, () => Readable.from(page()), { onRequest })
    const { statusCode, body } = await ask(await listen(route.app), '/')
    expect([statusCode, body]).toEqual([200, 'first second'])
  })
})

test('a stream that ends short of a Content-Length that it set itself is not stored', async () => {
  async function* file({ raw }, run) {
    await nextTurn()
    raw.setHeader('content-length', '10')
    yield run === 1 ? '01234' : '0123456789'
  }
  const route = await oneRoute({}, (_request, reply, run) => Readable.from(file(reply, run)))
  await route.get()
  expect(await route.body()).toBe('0123456789')
})

test("the error handler's page for a broken stream does not inherit a hook's Content-Type", async () => {
  async function* broken() {
    yield 'first'
    throw new Error('broke')
  }
  const route = await oneRoute({}, () => Readable.from(broken()), {
    onRequest: async (_request, reply) => void reply.type('text/html'),
    errorHandler: (_error, _request, reply) => reply.code(502).send({ sorry: true }),
  })
  const { statusCode, body } = await route.get()
  expect([statusCode, body]).toEqual([502, '{"sorry":true}'])
})

test('a 304 that a stream sets before its first chunk renews the old response', async () => {
  const route = await oneRoute({ ttl: 'headers' }, ({ headers }, reply) => {
    const body = new PassThrough()
    const isSame = headers['if-none-match'] === '"1"'
    void nextTurn().then(() => (isSame ? reply.code(304) && body.end() : body.end('page')))
    return reply.headers({ 'cache-control': 'max-age=60', etag: '"1"' }).type('text/plain').send(body)
  })
  await route.get()
  await route.makeStale()
  for (const response of [await route.get(), await route.get()])
    expect([answerOf(response), response.headers['content-type'], route.runs]).toEqual(['200 page', 'text/plain', 2])
})

describe.each([
  ['text', (page) => page],
  ['bytes', (page) => Buffer.from(page)],
  ['an object', (page) => [page]],
  ['a stream', (page) => Readable.from([page])],
])('behind an async onSend hook, what is set just after %s is sent', (_, make) => {
  test.each([
    ['a 403', (reply) => reply.code(403), [403, undefined]],
    ['private', (reply) => reply.header('cache-control', 'private'), [200, 'private']],
  ])('reaches its client if it is %s, and the response is not stored', async (_, change, head) => {
    const handler = ({ headers }, reply) => {
      reply.send(make(`for ${headers.who}`))
      return headers.who === 'ann' ? change(reply) : reply
    }
    const route = await oneRoute({ cacheControl: 'public, max-age=60' }, handler, { onSend: async () => {} })
    const { statusCode, headers } = await route.get('/', { who: 'ann' })
    expect([statusCode, headers['cache-control']]).toEqual(head)
    expect(await route.body('/', { who: 'bob' })).toContain('for bob')
  })
})

test.each([
  ['a web Response', () => new Response(null, { status: 304, headers: { etag: '"other"' } })],
  [
    'a stream',
    (reply) => {
      const body = new PassThrough()
      void nextTurn().then(() => reply.code(304).raw.setHeader('etag', '"other"') && body.end())
      return body
    },
  ],
])('a 304 with another ETag that comes as %s renews nothing, and its client gets the page', async (_, notModified) => {
  const onSend = vi.fn(async () => {})
  const handler = ({ headers }, reply, run) => {
    reply.header('cache-control', 'max-age=60')
    return headers['if-none-match'] ? notModified(reply) : reply.header('etag', `"${run}"`).send(`run ${run}`)
  }
  const route = await oneRoute({ ttl: 'headers' }, handler, { onSend })
  await route.get()
  await route.makeStale()
  expect([await route.get(), await route.get()].map(answerOf)).toEqual(['200 run 3', '200 run 3'])
  expect(onSend).toHaveBeenCalledTimes(3)
})

test.each([
  ['is stored', {}],
  ['is not stored', { 'cache-control': 'no-store' }],
])('a stream that already flows loses nothing when it %s', async (_, headers) => {
  const route = await oneRoute({}, (_request, reply) => {
    const body = new PassThrough().end('page').on('data', () => {})
    return reply.headers(headers).send(body)
  })
  expect([await route.body(), await route.body()]).toEqual(['page', 'page'])
})

describe.each([
  ['no hook', {}],
  ['an async hook', { onSend: async () => {} }],
])('with %s, a handler that lacks a return', (_, hooks) => {
  test.each([
    ['private page', (reply) => reply.header('cache-control', 'private'), 200],
    ['403', (reply) => reply.code(403), 403],
  ])('does not make its %s public', async (_, mark, status) => {
    const handler = ({ headers }, reply) => {
      if (headers.who) mark(reply).send(`for ${headers.who}`)
      reply.code(200).header('cache-control', 'public').send('for all')
    }
    const route = await oneRoute({}, handler, hooks)
    expect([await route.get('/', { who: 'ann' }), await route.get()].map(answerOf)).toEqual([
      `${status} for ann`,
      '200 for all',
    ])
  })
})

test('a page whose client is turned away while it is in a slow hook is not stored', async () => {
  const inHook = gate()
  const handler = (_request, reply, run) => {
    if (run === 1) void inHook.promise.then(() => void reply.code(403))
    return `run ${run}`
  }
  const route = await oneRoute({}, handler, { onSend: () => inHook.open() ?? nextTurn() })
  expect([await route.get(), await route.get()].map(answerOf)).toEqual(['403 run 1', '200 run 2'])
})
