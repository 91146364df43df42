import { once } from 'node:events'
import { PassThrough, Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { gate, until } from '../support/until'
import { ask, listen, oneRoute, open, times } from './app'
import { waitersRunTheirOwn, withTrailer } from './escapes'

// Long enough that a lock which is not let go fails the test instead of lapsing.
const PATIENT = { generationTime: '1h' }

const SENDS = {
  'sends from a callback': (reply) => void setImmediate(() => reply.send('page')),
  'sends and returns nothing': async (reply) => void reply.send('page'),
  'sends a stream and returns nothing': async (reply) => void reply.send(Readable.from(['page'])),
  'sends a stream and returns the reply': async (reply) => reply.send(Readable.from(['page'])),
  'awaits a copy of the reply': async (reply) => {
    const { request } = await { ...reply }
    return request && 'page'
  },
  'sends twice': (reply) => void reply.send('page').send('again'),
  'sends and then throws': async (reply) => {
    reply.send('page')
    throw new Error('too late')
  },
}

test.each(Object.entries(SENDS))('a handler that %s is stored, and onSend runs once', async (_, send) => {
  let sends = 0
  const onSend = (_request, _reply, _payload, done) => done(void sends++)
  const route = await oneRoute(PATIENT, (_request, reply) => send(reply), { onSend })
  const origin = await listen(route.app)
  for (const response of [await ask(origin, '/'), await ask(origin, '/')]) {
    expect([response.statusCode, response.body]).toEqual([200, 'page'])
  }
  expect([route.runs, sends]).toEqual([1, 2])
})

const ESCAPES = {
  hijacks: [200, (reply) => void reply.hijack().raw.end('own')],
  'ends the raw response': [200, (reply) => void reply.raw.end()],
  'calls callNotFound': [404, async (reply) => void reply.callNotFound()],
  redirects: [302, (reply) => reply.redirect('/login')],
}

test('when a handler adds a trailer, waiters run their own', async () => {
  expect(await waitersRunTheirOwn(withTrailer, false)).toEqual({ statuses: [200, 200, 200], runs: 3 })
})

describe.each([false, true])('with http2: %s', (http2) => {
  async function served(handler, cache = {}, more = {}) {
    const route = await oneRoute({ ...PATIENT, ...cache }, handler, { server: { http2 }, ...more })
    const origin = await listen(route.app)
    return Object.assign(route, { ask: () => ask(origin, '/', { http2 }), open: () => open(origin, '/', { http2 }) })
  }

  test.each(Object.entries(ESCAPES))('when a handler %s, waiters run their own', async (_, [status, leave]) => {
    expect(await waitersRunTheirOwn(leave, http2)).toEqual({ statuses: [status, status, status], runs: 3 })
  })

  test.each([
    ['hijacked', (reply) => void reply.hijack()],
    ['written raw', (reply) => void reply.raw.write('data: 1\n\n')],
  ])('a reply that is %s and never ends holds up nobody', async (_, begin) => {
    const route = await served((_request, reply, run) => (run === 1 ? begin(reply) : 'page'))
    const endless = route.open()
    await route.started()
    expect((await route.ask()).body).toBe('page')
    endless.leave()
  })

  const AFTER_LEAVING = {
    'goes on': [1, async (left) => left.then(() => 'page')],
    'throws because of it': [2, async (left) => left.then(() => Promise.reject(new Error('aborted')))],
    'returns nothing': [2, async (left) => void (await left)],
    'never calls back': [2, () => {}],
    'sends an empty reply': [2, async (left, reply) => left.then(() => reply.send())],
    'ends its stream early': [
      2,
      (left) => {
        const stream = new PassThrough()
        stream.write('pa')
        left.then(() => stream.end())
        return stream
      },
    ],
    'returns a stream with nothing in it': [2, async (left) => left.then(() => Readable.from([]))],
    'returns a reply that it never sends': [2, async (_left, reply) => reply],
  }

  test.each(Object.entries(AFTER_LEAVING))(
    "waiters are answered when the generating request's client leaves and its handler %s",
    async (_, [runs, handler]) => {
      const route = await served(
        (_request, reply, run) => (run === 1 ? handler(once(reply.raw, 'close'), reply) : 'page'),
        { leaseTime: 0.5 },
      )
      const leaving = route.open()
      await route.started()
      const responses = times(3, route.ask)
      await route.waiting(3)
      leaving.leave()
      expect((await responses).map((each) => each.body)).toEqual(['page', 'page', 'page'])
      expect(route.runs).toBe(runs)
    },
  )

  test('a waiter whose client has left runs no handler', async () => {
    const release = gate()
    let closed = 0
    const onRequest = async (_request, reply) => void reply.raw.once('close', () => closed++)
    const route = await served(async (_request, reply) => reply.code(await release.promise).send(), {}, { onRequest })
    const first = route.ask()
    await route.started()
    const leaving = route.open()
    await route.waiting(1)
    leaving.leave()
    await until(() => closed === 1)
    release.open(403)
    await first
    await route.ask()
    expect(route.runs).toBe(2)
  })
})

test('a slow stream of a declared length is stored though its client has left', async () => {
  const source = new PassThrough()
  const left = gate()
  const route = await oneRoute({ ...PATIENT, leaseTime: 0.1 }, (_request, reply, run) => {
    // A timer that is set later and is longer than the lease fires after the lease's own.
    reply.raw.once('close', () => setTimeout(left.open, 150))
    return reply.header('content-length', 4).send(run === 1 ? source : 'again')
  })
  const origin = await listen(route.app)
  const leaving = open(origin, '/')
  await route.started()
  leaving.leave()
  await left.promise
  source.end('page')
  await until(() => route.app.smartCache.stats().generations > 0)
  expect((await ask(origin, '/')).body).toBe('page')
})

test('a HEAD request is itself again in the not-found handler', async () => {
  const setup = (app) => app.setNotFoundHandler((request, reply) => reply.header('x-method', request.method).send())
  const route = await oneRoute({}, (_request, reply) => reply.callNotFound(), { setup })
  expect((await route.get('/', {}, 'HEAD')).headers['x-method']).toBe('HEAD')
})

test('a handler may send through, and await, an object that inherits from its reply', async () => {
  const route = await oneRoute({}, (_request, reply, run) => Object.create(reply).send(`run ${run}`))
  expect([await route.body(), await route.body()]).toEqual(['run 1', 'run 1'])
})
