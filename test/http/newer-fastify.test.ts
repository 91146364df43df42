/** What the oldest supported Fastify cannot do: `handlerTimeout`, and trailers over HTTP/2. */
import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import { expect, test, vi } from 'vitest'
import { gate, until } from '../support/until'
import { cachingApp, oneRoute } from './app'
import { waitersRunTheirOwn, withTrailer } from './escapes'

test.each([
  ['a handler', () => gate().promise],
  ['a stream', () => new PassThrough()],
])('handlerTimeout ends %s that hangs, lets go of the lock, and the old response stands in', async (_, hang) => {
  const hangs = [true, false, true]
  const route = await oneRoute(
    { generationTime: '1h' },
    (_request, _reply, run) => (hangs[run - 1] ? hang() : 'page'),
    {
      handlerTimeout: 700,
    },
  )
  expect([(await route.get()).statusCode, await route.body()]).toEqual([503, 'page'])
  await route.makeStale()
  expect([await route.body(), route.runs]).toEqual(['page', 3])
})

test.each([true, '1h'])(
  'with background: %s, handlerTimeout ends a handler, and its client gets no 503',
  async (background) => {
    const stopped = gate()
    const hang = ({ signal }) => once(signal, 'abort').then(() => stopped.open(signal.reason.code) ?? gate().promise)
    const route = await oneRoute(
      { background, generationTime: '1h' },
      (request, _reply, run) => (run === 2 ? hang(request) : `run ${run}`),
      { handlerTimeout: 700 },
    )
    await route.get()
    await route.makeStale()
    expect([await route.body(), await stopped.promise]).toEqual(['run 1', 'FST_ERR_HANDLER_TIMEOUT'])
    await until(async () => (await route.body()) === 'run 3')
  },
)

test.each([
  ['ends after the handler', 200, (route) => until(() => route.app.smartCache.stats().generations === 2)],
  ['hangs', 503, () => gate().promise],
])('with background and handlerTimeout, a client whose onSend hook %s gets %i', async (_, status, wait) => {
  const onSend = async (_request, _reply, page) => void (page === 'run 1' && route.isStale && (await wait(route)))
  const route = await oneRoute({ background: true }, undefined, { handlerTimeout: 2000, onSend })
  await route.get()
  await route.makeStale()
  route.isStale = true
  expect([(await route.get()).statusCode, await route.body()]).toEqual([status, 'run 2'])
})

test('when a handler adds a trailer over HTTP/2, waiters run their own', async () => {
  expect(await waitersRunTheirOwn(withTrailer, true)).toEqual({ statuses: [200, 200, 200], runs: 3 })
})

test.each([
  ['returns a value is stored', () => 'late', 'late'],
  ['sets a status is not stored', (reply) => reply.code(404) && 'missing', 'nothing was stored'],
])('after handlerTimeout, a generator of reply.cached that %s', async (_, end, expected) => {
  const app = await cachingApp()
  const release = gate()
  app.get('/', { handlerTimeout: 200 }, (_request, reply) =>
    reply.cached('key', 60, () => release.promise.then(() => end(reply))),
  )
  expect((await app.inject('/')).statusCode).toBe(503)
  release.open()
  expect([await app.smartGet('key', () => 'nothing was stored'), app.warnings()]).toEqual([expected, []])
})

test.each([503, 408, 303, 202])(
  'a write invalidates after its handlerTimeout, which an error handler made a %i',
  async (status) => {
    const [app, saving] = [await cachingApp(), gate()]
    let price = 'old'
    const read = () => app.smartGet('price', '1h', () => price)
    app.setErrorHandler((_error, _request, reply) => reply.code(status).send())
    app.put('/', { handlerTimeout: 20, config: { cache: { invalidates: { keys: ['price'] } } } }, async () => {
      price = await saving.promise
      return 'saved'
    })
    expect([(await app.inject({ method: 'PUT', url: '/' })).statusCode, await read()]).toEqual([status, 'old'])
    saving.open('new')
    await vi.waitFor(async () => expect(await read()).toBe('new'), 5000)
  },
)
