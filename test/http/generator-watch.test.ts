import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { stopClock, waiting } from '../support/stores'
import { gate, until } from '../support/until'
import { cachingApp, listen, open, statusOf, times, warned } from './app'

const OWN_ANSWERS = {
  'returns reply.code(404).send()': [404, (reply, body) => reply.code(404).send(body)],
  'sends 404 and returns nothing': [404, (reply, body) => void reply.code(404).send(body)],
  'sets 404 and returns a body': [404, (reply, body) => reply.code(404) && body],
  'sets statusCode on reply.raw': [410, (reply, body) => Object.assign(reply.raw, { statusCode: 410 }) && body],
  'sets 202': [202, (reply, body) => reply.status(202) && body],
  'sends a 200 itself': [200, (reply, body) => reply.send(body)],
  redirects: [302, (reply, body) => reply.code(302).header('location', '/new').send(body)],
  'sends 404, works on, and returns a body': [
    404,
    (reply, body) => reply.code(404).send(body) && nextTurn().then(() => nextTurn(body)),
  ],
  'sends a 200, works on, and returns nothing': [200, (reply, body) => reply.send(body) && nextTurn().then(nextTurn)],
  hijacks: [200, (reply, body) => void reply.hijack().raw.end(body)],
  'ends the raw response': [200, (reply, body) => void reply.raw.end(body)],
}

describe.each([false, true])('with an async onSend hook: %s', (hasHook) => {
  async function appWith(generate, policy = {}) {
    const app = await cachingApp()
    if (hasHook) app.addHook('onSend', () => new Promise((resolve) => setImmediate(resolve)))
    const route = { app, runs: 0, get: (who = '') => app.inject({ url: '/', headers: { who } }) }
    app.get('/', ({ headers }, reply) =>
      reply.cached('key', { ttl: 60, ...policy }, () => generate(reply, headers.who, ++route.runs)),
    )
    return route
  }
  const answerOf = ({ statusCode, body }) => [statusCode, body]

  test.each(Object.entries(OWN_ANSWERS))(
    'a generator that %s answers only its own request',
    async (_, [status, own]) => {
      const release = gate()
      const { app, get } = await appWith((reply, who) => release.promise.then(() => own(reply, `for ${who}`)))
      const responses = times(4, (who) => get(`${who}`))
      await until(() => app.smartCache.stats().waits === 3)
      release.open()
      expect([...(await responses), await get('4')].map(answerOf)).toEqual(
        [0, 1, 2, 3, 4].map((who) => [status, `for ${who}`]),
      )
      expect(await app.smartGet('key', () => 'nothing was stored')).toBe('nothing was stored')
      expect(app.warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_GENERATOR_STATUS The route \/ /)])
    },
  )

  test('one that sends an error with a 404, works on, and returns a body stores nothing', async () => {
    const missing = Object.assign(new Error('no such row'), { statusCode: 404 })
    const { app, get } = await appWith((reply) => reply.send(missing) && nextTurn().then(() => nextTurn('missing')))
    expect((await get()).statusCode).toBe(404)
    expect(await app.smartGet('key', () => 'nothing was stored')).toBe('nothing was stored')
  })

  test('one that sets 404 and throws gives each waiter its 404, and drops the old value', async () => {
    const { app, get } = await appWith((reply, _who, run) => {
      if (run === 1) return 'old'
      reply.code(404)
      throw new Error('no such row')
    })
    await get()
    await app.smartCache.delete('key', { soft: true })
    expect((await get()).statusCode).toBe(404)
    expect(await times(3, async () => (await get()).statusCode)).toEqual([404, 404, 404])
  })

  test.each([
    ['sets 503', (reply) => reply.code(503) && 'busy', [200, 'old']],
    ['sets 500 and throws', (reply) => reply.code(500) && Promise.reject(new Error('down')), [200, 'old']],
    ['sends 429', (reply) => reply.code(429).send('busy'), [429, 'busy']],
  ])('one that %s has failed: the old value stands in, with its own status', async (_, fail, own) => {
    stopClock()
    const route = await appWith((reply, _who, run) => (run === 1 ? 'old' : fail(reply)))
    await route.get()
    await route.app.smartCache.delete('key', { soft: true })
    expect([answerOf(await route.get()), answerOf(await route.get()), route.runs]).toEqual([own, [200, 'old'], 2])
  })

  test('with no old value, one that sets 503 sends its own body', async () => {
    const { get } = await appWith((reply) => reply.code(503) && 'busy')
    const response = await get()
    expect([...answerOf(response), statusOf(response)]).toEqual([503, 'busy', 'dogpile; fwd=uri-miss; detail=status'])
  })

  test.each([
    ['returns a value', () => 'new', 'new'],
    ['sets 404', (reply) => reply.code(404) && 'missing', 'nothing was stored'],
    ['sends 404', (reply) => reply.code(404).send('missing'), 'nothing was stored'],
  ])('in the background, one that %s is judged as ever', async (_, later, expected) => {
    const release = gate()
    const generate = (reply, _who, run) => (run === 1 ? 'old' : release.promise.then(() => later(reply)))
    const { app, get } = await appWith(generate, { background: true })
    await get()
    await app.smartCache.delete('key', { soft: true })
    expect(answerOf(await get())).toEqual([200, 'old'])
    release.open()
    await until(async () => (await app.smartGet('key', () => 'nothing was stored')) !== 'old')
    expect(await app.smartGet('key', () => 'nothing was stored')).toBe(expected)
  })

  test.each([
    ['sets a header', (reply) => reply.header('x-total', '7')],
    ['sets the type', (reply) => reply.type('text/html')],
    ['sets one on reply.raw', (reply) => reply.raw.setHeader('x-total', '7')],
  ])('one that %s is stored, with a warning that says where to set it', async (_, set) => {
    const { app, get } = await appWith((reply, _who, run) => set(reply) && `run ${run}`)
    expect([(await get()).body, (await get()).body]).toEqual(['run 1', 'run 1'])
    expect(app.warnings()).toEqual([
      expect.stringMatching(/^FST_DOGPILE_GENERATOR_HEADER The route \/ .*before calling/),
    ])
  })
})

test.each([504, 200])(
  "an app's own deadline that answers %i leaves the generator's value to be stored",
  async (status) => {
    const app = await cachingApp()
    const [deadline, source] = [gate(), gate()]
    const generate = vi.fn(() => source.promise)
    app.addHook('onRequest', async ({ query }, reply) => {
      if (query.hurried) void deadline.promise.then(() => reply.code(status).send('try later'))
    })
    app.get('/', (_request, reply) => reply.cached('key', 60, generate))
    const hurried = app.inject('/?hurried=1').then()
    await until(() => generate.mock.calls.length > 0)
    const patient = app.inject('/').then()
    await waiting(app)

    deadline.open()
    expect(await hurried).toMatchObject({ statusCode: status, body: 'try later' })
    await nextTurn()
    source.open('value')

    expect(await patient).toMatchObject({ statusCode: 200, body: 'value' })
    expect([(await app.inject('/')).body, generate.mock.calls.length, warned(app)]).toEqual(['value', 1, []])
  },
)

test('a hook that refuses one client the old value does not discard what is generated in the background', async () => {
  const app = await cachingApp()
  const source = gate()
  const preSerialization = async () => Promise.reject(Object.assign(new Error('not yours'), { statusCode: 403 }))
  app.get('/', { preSerialization }, (_request, reply) =>
    reply.cached('key', { background: '20ms' }, () => source.promise),
  )
  await app.smartCache.set('key', ['old'])
  await app.smartCache.delete('key', { soft: true })
  expect((await app.inject('/')).statusCode).toBe(403)
  await nextTurn()
  source.open(['new'])

  await until(async () => (await app.smartCache.peek('key'))?.value[0] !== 'old')
  expect([(await app.smartCache.peek('key'))?.value, warned(app)]).toEqual([['new'], []])
})

test('a generator that returns the reply holds no lock while a slow hook has that', async () => {
  const app = await cachingApp()
  const hook = gate()
  app.get('/', { onSend: () => hook.promise }, (_request, reply) => reply.cached('key', 60, () => reply.send('own')))
  const response = app.inject('/').then()
  await until(() => app.smartCache.stats().misses === 1)
  expect(await app.smartGet('key', () => 'another')).toBe('another')
  hook.open()
  expect((await response).body).toBe('own')
})

test('a status and headers that are set before reply.cached are on every response, with no warning', async () => {
  const app = await cachingApp()
  let runs = 0
  app.get('/', (_request, reply) =>
    reply
      .code(203)
      .type('text/html')
      .cached('key', 60, () => `run ${++runs}`),
  )
  for (const { statusCode, headers, body } of [await app.inject('/'), await app.inject('/')])
    expect([statusCode, headers['content-type'], body]).toEqual([203, 'text/html', 'run 1'])
  expect(warned(app)).toEqual([])
})

test('what a generator throws after it has sent the reply is logged, and the client gets what was sent', async () => {
  const lines = []
  const app = await cachingApp({}, { logger: { level: 'error', stream: { write: (line) => lines.push(line) } } })
  app.get('/', (_request, reply) =>
    reply.cached('key', 60, () => reply.code(404).send('missing') && Promise.reject(new Error('too late'))),
  )
  expect(await app.inject('/')).toMatchObject({ statusCode: 404, body: 'missing' })
  expect(await until(() => lines[0])).toContain('too late')
})

test.each([401, 503])(
  "a cookie in the generator's %s error reaches neither a waiter nor a later caller",
  async (status) => {
    const app = await cachingApp()
    const release = gate()
    let runs = 0
    app.get('/:name', ({ params }, reply) =>
      reply.cached('key', { ttl: 60, errorTtl: 60 }, async () => {
        if (++runs > 1) throw Object.assign(new Error('failed'), { statusCode: status })
        await release.promise
        throw Object.assign(new Error('failed'), { statusCode: status, headers: { 'Set-Cookie': `id=${params.name}` } })
      }),
    )
    const first = Promise.all(['/ann', '/bob'].map((url) => app.inject(url)))
    await until(() => app.smartCache.stats().waits === 1)
    release.open()
    const responses = [...(await first), await app.inject('/cat')]
    expect(responses.map((each) => [each.statusCode, each.headers['set-cookie']])).toEqual([
      [status, 'id=ann'],
      [status, undefined],
      [status, undefined],
    ])
  },
)

test('a generator that returns the reply holds no lock while its client does not read', async () => {
  const app = await cachingApp()
  const big = Buffer.alloc(64 * 1024 * 1024)
  app.get('/', { onSend: async () => void (await nextTurn()) }, (_request, reply) =>
    reply.cached('key', 60, () => reply.send(big)),
  )
  const client = open(await listen(app), '/')
  onTestFinished(client.leave)
  await client.head
  expect(await app.smartGet('key', { maxWait: '2s' }, () => 'another')).toBe('another')
})

test('a body that comes with a 503 is not stored, though a deadline has answered 503 too', async () => {
  const app = await cachingApp()
  const [started, deadline, source] = [gate(), gate(), gate()]
  app.addHook('onRequest', async ({ query }, reply) => {
    if (query.hurried) void deadline.promise.then(() => void reply.code(503).send('try later'))
  })
  app.get('/', (request, reply) =>
    reply.cached('key', 60, async () => {
      if (!request.query.hurried) return 'value'
      started.open()
      await source.promise
      reply.code(503)
      return 'the database is down'
    }),
  )
  const hurried = app.inject('/?hurried=1').then()
  await started.promise
  deadline.open()
  await hurried
  await nextTurn()
  source.open()
  await until(() => app.smartCache.stats().generations + app.smartCache.stats().generationErrors > 0)
  await nextTurn()
  const { statusCode, body } = await app.inject('/')
  expect([statusCode, body]).toEqual([200, 'value'])
})

test("a background generator's own 403 is not stored while the old value is in a hook", async () => {
  const app = await cachingApp()
  const [inHook, hook, ended] = [gate(), gate(), gate()]
  const onSend = async () => inHook.open() ?? hook.promise
  app.get('/', { onSend }, (_request, reply) =>
    reply.cached('key', { background: true }, async () => {
      await inHook.promise
      const body = 'ann may not see this'
      reply.code(403).send(body)
      await nextTurn().then(nextTurn)
      ended.open()
      return body
    }),
  )
  await app.smartCache.set('key', 'old')
  await app.smartCache.delete('key', { soft: true })
  const response = app.inject('/').then()
  await ended.promise
  await until(() => app.smartCache.stats().generations > 0)
  const later = await app.smartGet('key', () => 'new')
  hook.open()
  await response
  expect(later).toBeOneOf(['old', 'new'])
})

test("the old value that stands in for a generator's 503 has one Cache-Status", async () => {
  const app = await cachingApp()
  app.get('/', (_request, reply) => reply.cached('key', 60, () => reply.code(503) && 'busy'))
  await app.smartCache.set('key', 'old')
  await app.smartCache.delete('key', { soft: true })
  expect(statusOf(await app.inject('/'))).toMatch(/^dogpile; hit[^,]*$/)
})

test.each([
  [403, (reply) => reply.code(503).send('too late')],
  [500, (reply) => reply.code(503).send('too late')],
  [503, (reply) => reply.send(new Error('too late'))],
])('a value that came with a %i is not stored, though a deadline has answered since', async (status, deadline) => {
  const app = await cachingApp()
  const [chosen, source] = [gate(), gate()]
  const onRequest = async (_request, reply) => void chosen.promise.then(nextTurn).then(() => void deadline(reply))
  app.get('/', { onRequest }, (_request, reply) =>
    reply.cached('key', 60, () => {
      reply.code(status)
      chosen.open()
      return source.promise
    }),
  )
  expect((await app.inject('/')).statusCode).toBe(503)
  await nextTurn()
  source.open('refused')
  await until(() => app.smartCache.stats().generations + app.smartCache.stats().generationErrors > 0)
  expect(await app.smartCache.peek('key')).toBeUndefined()
})

test.each([false, true])(
  'a generator that returns the reply after its client left holds no lock (HTTP/2: %s)',
  async (http2) => {
    const app = await cachingApp({}, { http2 })
    const started = gate()
    app.get('/', { onSend: async () => {} }, ({ raw }, reply) =>
      reply.cached('key', 60, async () => {
        started.open()
        await until(() => raw.aborted || raw.socket?.destroyed)
        return reply.send(Readable.from(['own']))
      }),
    )
    const client = open(await listen(app), '/', { http2 })
    await started.promise
    client.leave()
    expect(await app.smartGet('key', { maxWait: '5s' }, () => 'another')).toBe('another')
  },
)
