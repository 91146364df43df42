import { Readable } from 'node:stream'
import { expect, test } from 'vitest'
import { stopClock } from '../support/stores'
import { gate } from '../support/until'
import { oneRoute, statusOf, times } from './app'

const failure = (statusCode) => Object.assign(new Error('failed'), { statusCode })

const FAILURES = {
  throws: () => {
    throw new Error('failed')
  },
  'rejects with a string': () => Promise.reject('failed'),
  'throws a 429': () => Promise.reject(failure(429)),
  'sends an error': (reply) => reply.send(failure(502)),
  'sends a 503': (reply) => reply.code(503).header('retry-after', 9).send('busy'),
  'returns a Response with 500': () => new Response('busy', { status: 500 }),
  'returns what cannot be serialized': () => ({ big: 1n }),
  'returns a stream that breaks': () =>
    new Readable({
      read() {
        this.destroy(new Error('failed'))
      },
    }),
}

test.each(Object.entries(FAILURES))('the old response stands in when the handler %s', async (_, fail) => {
  const route = await oneRoute({}, (_request, reply, run) => (run === 1 ? 'old' : fail(reply)))
  const { etag, 'content-type': type } = (await route.get()).headers
  await route.makeStale()
  const response = await route.get()
  expect(response).toMatchObject({ statusCode: 200, body: 'old', headers: { etag, 'content-type': type } })
  expect(response.headers).not.toHaveProperty('retry-after')
  expect(statusOf(response)).toMatch(/^dogpile; fwd=stale; fwd-status=\d+; ttl=-\d+$/)
})

test.each(Object.entries(FAILURES))(
  'when the handler %s, each waiter fails through its own error handler',
  async (_, fail) => {
    const release = gate()
    const route = await oneRoute(
      {},
      (_request, reply, run) => (run === 1 ? release.promise.then(() => fail(reply)) : 'page'),
      {
        errorHandler: (error, request, reply) =>
          reply.code(error.statusCode ?? 500).send(`sorry, ${request.headers.who}`),
      },
    )
    const first = route.body()
    await route.started()
    const waiters = times(3, (who) => route.body('/', { who }))
    await route.waiting(3)
    release.open()
    expect(await waiters).toEqual(['sorry, 0', 'sorry, 1', 'sorry, 2'])
    await first
    expect([route.runs, await route.body()]).toEqual([1, 'page'])
  },
)

test('with staleIfError: 0 the error is sent', async () => {
  const route = await oneRoute({ staleIfError: 0 }, async (_request, _reply, run) =>
    run === 1 ? 'old' : Promise.reject(failure(502)),
  )
  await route.get()
  await route.makeStale()
  expect((await route.get()).statusCode).toBe(502)
})

test("an error handler's 200 is not stored", async () => {
  const route = await oneRoute(
    {},
    async (_request, _reply, run) => (run < 3 ? Promise.reject(failure(run === 1 ? 500 : 401)) : 'page'),
    {
      errorHandler: (_error, _request, reply) => reply.code(200).send('excuse'),
    },
  )
  expect([await route.body(), await route.body(), await route.body()]).toEqual(['excuse', 'excuse', 'page'])
})

test.each([
  ['sends 404', (reply) => reply.code(404).send('gone'), 404],
  ['throws 404', () => Promise.reject(failure(404)), 404],
  ['throws what the error handler calls 404', () => Promise.reject(new RangeError('no such row')), 404],
  ['calls callNotFound', (reply) => reply.callNotFound(), 404],
  ['throws what the error handler passes to callNotFound', () => Promise.reject(new URIError('no such page')), 404],
  ['throws 403', () => Promise.reject(failure(403)), 403],
])('a stale page stops being served once the handler %s', async (_, answer, status) => {
  const route = await oneRoute({}, (_request, reply, run) => (run === 1 ? 'old' : answer(reply)), {
    errorHandler: (error, _request, reply) =>
      error instanceof URIError ? reply.callNotFound() : reply.code(error.statusCode ?? 404).send('no'),
  })
  await route.get()
  await route.makeStale()
  expect((await route.get()).statusCode).toBe(status)
  expect(await times(3, async () => (await route.get()).statusCode)).toEqual([status, status, status])
})

test('statuses says what is stored', async () => {
  const route = await oneRoute({ statuses: [302, 503] }, ({ query }, reply, run) =>
    reply.code(query.status).send(`run ${run}`),
  )
  const bodies = []
  for (const status of [302, 302, 503, 503, 200, 200]) bodies.push(await route.body(`/?status=${status}`))
  expect(bodies).toEqual([1, 1, 2, 2, 3, 4].map((run) => `run ${run}`))
})

test('a response whose onSend hook fails is not stored', async () => {
  let sends = 0
  const onSend = async () => (++sends === 1 ? Promise.reject(new Error('failed')) : undefined)
  const route = await oneRoute({ generationTime: '1h' }, undefined, { onSend })
  expect([(await route.get()).statusCode, await route.body()]).toEqual([500, 'run 2'])
})

test('a waiter past maxWait gets 503 and Retry-After', async () => {
  const release = gate()
  const route = await oneRoute({ maxWait: 0.02 }, () => release.promise)
  const first = route.body()
  await route.started()
  expect(await route.get()).toMatchObject({ statusCode: 503, headers: { 'retry-after': '1' } })
  release.open('page')
  expect(await first).toBe('page')
})

test('past generationTime a waiter takes over, and the slow handler still answers its own client', async () => {
  const release = gate()
  const route = await oneRoute({ generationTime: 0.3, maxWait: 20 }, (_request, _reply, run) =>
    run === 1 ? release.promise : 'quick',
  )
  const slow = route.body()
  await route.started()
  expect(await route.body()).toBe('quick')
  release.open('slow')
  expect([await slow, await route.body()]).toEqual(['slow', 'quick'])
})

test.each([
  ['the option', { tags: () => [7] }, () => {}],
  ['the handler', {}, (reply) => reply.cacheTags('')],
])('bad tags from %s fail the request and free the lock', async (_, cache, tag) => {
  const route = await oneRoute({ ...cache, generationTime: '1h' }, (_request, reply) => {
    tag(reply)
    return 'page'
  })
  for (const response of [await route.get(), await route.get()])
    expect(response.json().code).toBe('FST_DOGPILE_INVALID_OPTION')
})

test('Cache-Status has a negative ttl from the very millisecond that a response is stale', async () => {
  stopClock()
  const route = await oneRoute({}, (_request, _reply, run) => (run === 1 ? 'old' : Promise.reject(new Error('down'))))
  await route.get()
  await route.makeStale()
  expect([statusOf(await route.get()), statusOf(await route.get())]).toEqual([
    'dogpile; fwd=stale; fwd-status=500; ttl=-1',
    'dogpile; hit; ttl=-1',
  ])
})
