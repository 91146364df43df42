import assert from 'node:assert'
import { once } from 'node:events'
import { Agent, get as httpGet } from 'node:http'
import { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { setTimeout as pause } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { gate, until } from '../support/until'
import { ask, listen, MODES, oneRoute, open, statusOf, times } from './app'
import { beforeWriteHead } from './on-headers'

/** A route with a stale response, 'old'. `again` is its handler from then on, and `over` waits for that run's end. */
async function staleRoute(cache, again, more = {}, allow = (reply) => reply) {
  const logs = []
  const logger = { level: 'warn', stream: { write: (line) => logs.push(JSON.parse(line)) } }
  const handler = (request, reply, run) => (run === 1 ? allow(reply).send('old') : again(request, allow(reply), run))
  const route = await oneRoute({ background: true, ...cache }, handler, { ...more, server: { logger, ...more.server } })
  const origin = await listen(route.app)
  const options = (headers, method) => ({ headers, method, http2: more.server?.http2 })
  route.ask = (headers, method) => ask(origin, '/', options(headers, method))
  await route.ask()
  await route.makeStale()
  const ended = () => route.app.smartCache.stats().generations + route.app.smartCache.stats().generationErrors
  return Object.assign(route, {
    origin,
    logs,
    over: (count = 2) => until(() => ended() >= count),
    becomes: (body) => until(async () => (await route.ask()).body === body),
  })
}

describe.each([
  [false, true],
  [false, '5ms'],
  [true, true],
  [true, '5ms'],
])('with http2: %s and background: %s', (http2, background) => {
  const site = (again, more = {}, cache = {}, allow = undefined) =>
    staleRoute({ background, ...cache }, again, { ...more, server: { http2 } }, allow)

  test.each(MODES)('with %s, nobody waits, and one run makes the new response', async (_, cache, allow) => {
    const release = gate()
    const route = await site(() => release.promise, {}, cache, allow)
    for (const response of await times(10, () => route.ask()))
      expect([response.body, statusOf(response)]).toEqual(['old', expect.stringMatching(/hit; ttl=-/)])
    await route.started(2)
    release.open({ page: 'new' })
    await route.becomes('{"page":"new"}')
    expect([route.runs, route.logs]).toEqual([2, []])
  })

  test("the handler gets its hooks' request, alive, and each request runs each hook once", async () => {
    const [release, users, calls] = [gate(), new WeakMap(), []]
    const note = (name) => async (request) =>
      void calls.push(`${name} ${users.get(request)}${request.dogpile.isBackground ? ' again' : ''}`)
    const hooks = Object.fromEntries(['preValidation', 'onSend', 'onResponse'].map((name) => [name, note(name)]))
    hooks.onRequest = async (request, reply) => {
      users.set(request, 'ann')
      Object.assign(request, { plan: 'gold' }).raw.team = 'red'
      Object.assign(reply, { locals: { title: 'Shop' } }).cacheTags('from hook')
    }
    const route = await site(async (request, reply) => {
      await release.promise
      const { plan, raw, ip, protocol, signal, socket } = request
      const isGone = Boolean(signal?.aborted || raw.aborted || socket.destroyed)
      return [users.get(request), plan, raw.team, reply.locals.title, ip, protocol, isGone].join()
    }, hooks)
    await until(() => calls.length === 3)
    calls.length = 0
    await route.ask()
    await until(() => calls.length === 4)
    release.open()
    await until(() => calls.length === 6)
    expect(calls.sort()).toEqual(
      ['onResponse', 'onSend', 'preValidation'].flatMap((name) => [`${name} ann`, `${name} ann again`]),
    )
    await route.becomes('ann,gold,red,Shop,127.0.0.1,http,false')
    await route.app.smartCache.invalidateTags('from hook')
    expect(statusOf(await route.ask())).toContain('uri-miss')
  })

  test.each([
    ['HEAD', {}, 200],
    ['GET', { 'if-none-match': '*' }, 304],
  ])('a %s with %j gets its own answer, and the handler a plain GET', async (method, headers, status) => {
    const release = gate()
    const route = await site((request) =>
      release.promise.then(() => `${request.method} ${request.headers['if-none-match']}`),
    )
    const response = await route.ask(headers, method)
    expect([response.statusCode, response.body]).toEqual([status, ''])
    if (method === 'HEAD') expect(response.headers['content-length']).toBe('3')
    release.open()
    await route.becomes('GET undefined')
  })

  test.each([
    ['sends from a callback', (reply) => void setImmediate(() => reply.send('new'))],
    ['returns a stream', () => Readable.from(['n', 'ew'])],
    ['returns a web Response', () => new Response('new')],
  ])('a handler that %s is stored', async (_, answer) => {
    const route = await site((_request, reply) => answer(reply))
    await route.becomes('new')
    expect([route.runs, route.logs]).toEqual([2, []])
  })

  test('a handler that awaits its reply goes on', async () => {
    const cleanedUp = gate()
    const route = await site(async (_request, reply) => {
      await reply.send(Readable.from(['new']))
      cleanedUp.open()
    })
    await route.ask()
    await cleanedUp.promise
    await route.becomes('new')
  })

  test.each([
    ['throws', () => Promise.reject(new Error('broken'))],
    ['throws a string', () => Promise.reject('broken')],
    ['sends 503', (reply) => reply.code(503).send()],
    ['sends a stream that breaks', () => new Readable({ read: () => assert.fail() })],
  ])('a handler that %s is logged, and not run again at once', async (_, fail) => {
    const route = await site((_request, reply) => fail(reply))
    expect((await route.ask()).body).toBe('old')
    await until(() => route.logs.some(({ msg }) => msg?.includes('a generation failed')))
    expect([await route.body('/', { host: new URL(route.origin).host }), route.runs]).toEqual(['old', 2])
  })

  const forAnn = (change) => async (request, reply) => void (request.headers.ann && change(reply, request))
  const giveCookie = (reply) => reply.header('set-cookie', 'id=ann')
  const firstTime = (change) => (reply, request) => {
    if (!request.hasBeenSeen) change(reply)
    request.hasBeenSeen = true
  }

  test.each([
    ["the handler's cookie", {}, giveCookie],
    ["the handler's private", {}, (reply) => reply.header('cache-control', 'private')],
    ['a 403', {}, (reply) => reply.code(403)],
    ['a cookie from onRequest', { onRequest: forAnn(giveCookie) }],
    ['a cookie from onSend', { onSend: forAnn(giveCookie) }],
    ['a cookie that onSend gives once', { onSend: forAnn(firstTime(giveCookie)) }],
    ['private from onSend', { onSend: forAnn((reply) => reply.header('cache-control', 'private')) }],
    [
      "private through a helper of the client's reply",
      {
        onRequest: async (request, reply) =>
          void Object.assign(request, { own: () => reply.header('cache-control', 'private') }),
      },
      (reply) => reply.request.own(),
    ],
    [
      "a 403 through a helper of the client's reply",
      { onRequest: async (request, reply) => void Object.assign(request, { deny: () => reply.code(403) }) },
      (reply) => reply.request.deny(),
    ],
  ])('%s keeps a response out of the cache', async (_, hooks, inHandler = () => {}) => {
    const release = gate()
    const route = await site(async ({ headers }, reply) => {
      if (!headers.ann) return 'for all'
      await release.promise
      inHandler(reply)
      return 'for ann'
    }, hooks)
    expect((await route.ask({ ann: 'yes' })).body).toBe('old')
    await route.started(2)
    release.open()
    await until(async () => {
      const { body } = await route.ask()
      expect(body).not.toBe('for ann')
      return body === 'for all'
    })
  })

  test.each([
    ['is refused', (reply, stream) => reply.type('text/event-stream').send(stream)],
    ['is piped by hand', (reply, stream) => void stream.pipe(reply.hijack().raw).on('close', () => stream.destroy())],
  ])('an endless stream that %s is closed', async (_, send) => {
    const stream = new Readable({ read: () => stream.push('data: more\n\n') })
    const route = await site((_request, reply) => send(reply, stream))
    expect((await route.ask()).body).toBe('old')
    await until(() => stream.destroyed)
  })

  test('callNotFound drops the old response', async () => {
    const preHandler = vi.fn(async () => {})
    const route = await site((_request, reply) => reply.callNotFound(), {
      setup: (app) => void app.addHook('preHandler', preHandler),
    })
    expect((await route.ask()).body).toBe('old')
    await route.over()
    // For two clients, and for the refresh's route and its not-found handler.
    await until(() => preHandler.mock.calls.length === 4)
    await until(async () => (await route.ask()).statusCode === 404)
  })

  test.each([
    ['the app closes', {}, (route) => route.app.close(), 0],
    ['generationTime has passed', { generationTime: '300ms' }, () => {}, 1],
  ])('the handler is told to stop when %s, and what it then sends is dropped', async (_, cache, end, failures) => {
    const [stream, onSend] = [Readable.from(['late']), vi.fn(async () => {})]
    const route = await site(({ signal }) => once(signal, 'abort').then(() => stream), { onSend }, cache)
    await route.ask()
    await route.started(2)
    await end(route)
    await until(() => stream.destroyed && route.logs.length >= failures)
    expect([onSend.mock.calls.length, route.logs.length]).toEqual([3, failures])
  })
})

describe.each([true, '1h'])('with background: %s', (background) => {
  test.each([
    ['sets a cookie and closes', (reply) => reply.headers({ 'set-cookie': 'id=1', connection: 'close' }).send('own')],
    ['writes early hints', (reply) => reply.writeEarlyHints({ link: '</a>; rel=preload' }).code(403).send()],
    ['writes raw', (reply) => void reply.hijack().raw.writeHead(500).end('own')],
    ['destroys its response', (reply) => void reply.raw.destroy(new Error('own'))],
    ['destroys its request', (reply) => void reply.request.raw.destroy(new Error('own'))],
    ['writes to its socket', (reply) => void reply.request.socket.end('own').destroy()],
  ])('the client and its connection see nothing of a handler that %s', async (_, act) => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 })
    onTestFinished(() => agent.destroy())
    const route = await staleRoute({ background, leaseTime: '50ms' }, (_request, reply, run) =>
      run === 2 ? act(reply) : 'new',
    )
    const hints = vi.fn()
    const request = async () => {
      const outgoing = httpGet(route.origin, { agent }).on('information', hints)
      const [response] = await once(outgoing, 'response')
      return [response.statusCode, await text(response), response.headers['set-cookie'], outgoing.reusedSocket]
    }
    expect(await request()).toEqual([200, 'old', undefined, false])
    await route.started(2)
    expect([(await request())[3], hints.mock.calls]).toEqual([true, []])
  })

  test('with nothing old to serve, the handler answers its own client', async () => {
    const route = await oneRoute({ background }, (_request, reply) => reply.header('set-cookie', 'id=1').send('own'))
    expect(await route.get()).toMatchObject({ body: 'own', headers: { 'set-cookie': 'id=1' } })
  })

  test('behind middleware that wraps writeHead, a cookie that it adds keeps the page from others', async () => {
    const onRequest = async (request, reply) =>
      beforeWriteHead(reply, (raw) => request.session && raw.setHeader('set-cookie', 'id=ann'))
    const handler = (request) => {
      request.session = request.headers.name
      return `for ${request.session ?? 'all'}`
    }
    const route = await staleRoute({ background }, handler, { onRequest })
    expect((await route.ask({ name: 'ann' })).body).toBe('old')
    await route.started(2)
    await until(async () => {
      const { body } = await route.ask()
      expect(body).not.toBe('for ann')
      return body === 'for all'
    })
  })

  test('behind a hook that wraps reply.send, the page is renewed and the lock let go', async () => {
    const onRequest = async (_request, reply) => void Object.assign(reply, { send: reply.send.bind(reply) })
    const route = await staleRoute({ background, generationTime: '1h' }, async () => 'new', { onRequest })
    await route.becomes('new')
    expect([(await route.ask()).body, route.runs]).toEqual(['new', 2])
  })

  test('a thrown 404 is stored as the error handler wrote it', async () => {
    const errorHandler = (error, _request, reply) => reply.code(404).send(`no ${error.what}`)
    const route = await staleRoute({ background }, () => Promise.reject({ what: 'row' }), { errorHandler })
    await route.becomes('no row')
    expect(route.runs).toBe(2)
  })

  test("an old response is revalidated, and the client's hooks are not shown its validators", async () => {
    const seen = []
    const route = await staleRoute(
      { background, ttl: 'headers' },
      ({ headers }, reply) => reply.code(headers['if-none-match'] === '"1"' ? 304 : 500).send(),
      { onSend: async ({ headers }) => void seen.push(headers['if-none-match']) },
      (reply) => reply.headers({ etag: '"1"', 'cache-control': 'max-age=99, stale-while-revalidate=99' }),
    )
    await until(async () => /hit; ttl=\d/.test(statusOf(await route.ask())))
    expect([(await route.ask()).body, route.runs, seen.filter(Boolean)]).toEqual(['old', 2, []])
  })
})

test('a handler that ends within the duration gives its client the new response', async () => {
  const route = await staleRoute({ background: '1h' }, async () => 'new')
  const response = await route.ask()
  expect([response.body, statusOf(response)]).toEqual(['new', 'dogpile; fwd=stale; stored'])
})

test("when the duration is up, the client's hooks see its own conditions, not the handler's", async () => {
  const [release, seen] = [gate(), []]
  const route = await staleRoute(
    { background: '200ms', ttl: 'headers' },
    () => release.promise,
    { onSend: async ({ headers }) => void seen.push(headers['if-none-match']) },
    (reply) => reply.headers({ etag: '"1"', 'cache-control': 'max-age=99, stale-while-revalidate=99' }),
  )
  expect([(await route.ask({ 'if-none-match': '"0"' })).body, seen.at(-1)]).toEqual(['old', '"0"'])
})

test("a handler that has ended leaves the signal of the client's hooks alone", async () => {
  const onSend = async (request) => {
    await new Promise(setImmediate)
    request.signal?.throwIfAborted()
  }
  const route = await staleRoute({ background: '1h' }, () => 'new', { onSend })
  expect((await route.ask()).body).toBe('new')
})

test('with nested, a response that is made in the background depends on the values that it read', async () => {
  let name = 'ann'
  const route = await staleRoute({}, ({ server }) => server.smartGet('name', () => name), { plugin: { nested: true } })
  await route.becomes('ann')
  name = 'bob'
  await route.app.smartCache.delete('name')
  expect((await route.ask()).body).toBe('bob')
})

test('a handler that obeys its signal when the app closes logs nothing', async () => {
  const stopped = gate()
  const route = await staleRoute({}, ({ signal }) => pause(60_000, 'new', { signal }).finally(stopped.open))
  await route.ask()
  await route.started(2)
  await Promise.all([route.app.close(), stopped.promise])
  await new Promise(setImmediate)
  expect(route.logs).toEqual([])
})

test("the handler sees the scheme and the certificate of its client's connection", async () => {
  const secure = { encrypted: true, getPeerCertificate: () => ({ subject: { CN: 'ann' } }) }
  const onRequest = async ({ socket }) => void Object.assign(socket, secure)
  const route = await staleRoute(
    {},
    ({ protocol, socket }) => `${protocol} ${socket.getPeerCertificate().subject.CN}`,
    { onRequest },
  )
  await route.becomes('https ann')
})

test('a client that reads nothing does not hold the handler up', async () => {
  const onSend = async ({ headers }, _reply, page) => (headers.stuck ? new Readable({ read() {} }) : page)
  const route = await staleRoute({}, () => 'new', { onSend })
  onTestFinished(open(route.origin, '/', { headers: { stuck: 'yes' } }).leave)
  await route.over()
  await route.becomes('new')
})

test('a response that is invalidated while the handler runs is not stored', async () => {
  const release = gate()
  const route = await staleRoute({}, (_request, _reply, run) => (run === 2 ? release.promise : 'newest'))
  await route.ask()
  await route.started(2)
  await route.app.smartCache.purge('/')
  release.open('outdated')
  await route.over()
  expect((await route.ask()).body).toBe('newest')
})

test("a tag that is added through a hook's helper is on the response that is made in the background", async () => {
  const onRequest = async (request, reply) => {
    request.tag = (tag) => reply.cacheTags(tag)
  }
  const route = await oneRoute({ background: true }, (request, _reply, run) => request.tag('t') && `run ${run}`, {
    onRequest,
  })
  await route.get()
  await route.makeStale()
  await until(async () => (await route.body()) === 'run 2')
  await route.app.smartCache.invalidateTags('t')
  expect(await route.body()).toBe('run 3')
})
