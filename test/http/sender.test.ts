import { AsyncResource } from 'node:async_hooks'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { waiting } from '../support/stores'
import { gate, until } from '../support/until'
import { ask, cachingApp, listen, open, warned } from './app'

const answerOf = ({ statusCode, body }) => `${statusCode} ${body}`
const tryLater = (reply) => reply.code(504).send('try later')
const nextTurns = () => nextTurn().then(nextTurn)

/** `/hurried` has a deadline that answers by `expire`, and `/` has none. Both wait for one `source`. */
async function withDeadline(expire = tryLater, { plugin, server, policy = 60, route, before, make } = {}) {
  const app = await cachingApp(plugin, server)
  const [deadline, source] = [gate(), gate()]
  const generate = vi.fn((reply) => source.promise.then((value) => (make ? make(reply) : value)))
  const site = { app, deadline, source, generate, started: () => until(() => generate.mock.calls.length > 0) }
  async function onRequest(request, reply) {
    site.hurried = request
    void deadline.promise.then(() => void expire(reply))
  }
  app.get('/hurried', { onRequest, ...route }, async (_request, reply) => {
    await before?.()
    return reply.cached('key', policy, () => generate(reply))
  })
  app.get('/', (_request, reply) => reply.cached('key', policy, () => generate(reply)))
  return site
}

/** Lets the source answer while a patient request waits for it. */
async function expectOneStoredValue({ app, source, generate, started }, askPatiently = () => app.inject('/').then()) {
  await started()
  const { waits } = app.smartCache.stats()
  const patient = askPatiently()
  await until(() => app.smartCache.stats().waits > waits)
  await nextTurns()
  source.open('value')
  expect([answerOf(await patient), generate.mock.calls.length]).toEqual(['200 value', 1])
  expect([(await app.smartCache.peek('key'))?.value, warned(app)]).toEqual(['value', []])
}

describe("the generator's value is stored, though a deadline", () => {
  test.each([
    ['returns its answer', () => 'try later'],
    ['throws', () => Promise.reject(new Error('try later'))],
  ])('in the handler sets a status, and %s', async (_, answer) => {
    const app = await cachingApp()
    const [deadline, source] = [gate(), gate()]
    const generate = vi.fn(() => source.promise)
    const started = () => until(() => generate.mock.calls.length > 0)
    app.get('/', (_request, reply) => reply.cached('key', 60, generate))
    app.get('/hurried', async (_request, reply) => {
      await Promise.race([reply.cached('key', 60, generate), deadline.promise])
      reply.code(504)
      return answer()
    })
    const hurried = app.inject('/hurried').then()
    await started()
    deadline.open()
    expect((await hurried).statusCode).toBe(504)
    await expectOneStoredValue({ app, source, generate, started })
  })

  test.each([false, true])('answers a client that has left (HTTP/2: %s)', async (http2) => {
    const site = await withDeadline(tryLater, { server: { http2 } })
    const origin = await listen(site.app)
    const client = open(origin, '/hurried', { http2 })
    await site.started()
    client.leave()
    await until(() => site.hurried.raw.aborted || site.hurried.raw.socket?.destroyed)
    site.deadline.open()
    await expectOneStoredValue(site, () => ask(origin, '/', { http2 }))
  })

  test('sends an error to an error handler that takes its time', async () => {
    const errorHandler = (_error, _request, reply) => nextTurns().then(() => tryLater(reply))
    const site = await withDeadline((reply) => reply.send(new Error('late')), { route: { errorHandler } })
    const hurried = site.app.inject('/hurried').then()
    await site.started()
    site.deadline.open()
    expect(answerOf(await hurried)).toBe('504 try later')
    await expectOneStoredValue(site)
  })

  test('has answered before reply.cached is called', async () => {
    const work = gate()
    const site = await withDeadline(tryLater, { before: () => work.promise })
    const hurried = site.app.inject('/hurried').then()
    await until(() => site.hurried)
    await nextTurn()
    site.deadline.open()
    expect(answerOf(await hurried)).toBe('504 try later')
    work.open()
    await expectOneStoredValue(site)
  })

  test('has answered in the queue of maxGenerations', async () => {
    const site = await withDeadline(tryLater, { plugin: { maxGenerations: 1 } })
    const other = gate()
    const busy = site.app.smartGet('other', 60, () => other.promise)
    await until(() => site.app.smartCache.stats().misses === 1)
    const hurried = site.app.inject('/hurried').then()
    await until(() => site.app.smartCache.stats().queued === 1)
    site.deadline.open()
    await hurried
    other.open('other')
    await busy
    await expectOneStoredValue(site)
  })
})

test('a body that comes with a 504 is not stored, though a deadline had answered 504 before its generator began', async () => {
  const work = gate()
  const make = (reply) => reply.code(504) && 'the database is down'
  const { app, ...site } = await withDeadline(tryLater, { before: () => work.promise, make })
  const hurried = app.inject('/hurried').then()
  await nextTurns()
  site.deadline.open()
  await hurried
  work.open()
  site.source.open()
  await until(() => app.smartCache.stats().generations + app.smartCache.stats().generationErrors > 0)
  expect([site.generate.mock.calls.length, await app.smartCache.peek('key')]).toEqual([1, undefined])
})

test('the old value stands in for a generator that fails after a deadline has sent a fallback', async () => {
  const policy = { ttl: 60, staleIfError: 600 }
  const make = () => Promise.reject(new Error('the database is down'))
  const { app, ...site } = await withDeadline((reply) => reply.send('fallback'), { policy, make })
  await app.smartCache.set('key', 'old', policy)
  await app.smartCache.delete('key', { soft: true })
  const hurried = app.inject('/hurried').then()
  await site.started()
  site.deadline.open()
  expect(answerOf(await hurried)).toBe('200 fallback')
  await nextTurns()
  site.source.open()
  await until(() => app.smartCache.stats().generations + app.smartCache.stats().generationErrors > 0)
  expect(answerOf(await app.inject('/'))).toBe('200 old')
})

test("a waiter gets the one generator's value when a deadline's answer is awaited and held up", async () => {
  const hook = gate()
  const expire = async (reply) => void (await tryLater(reply))
  const { app, ...site } = await withDeadline(expire, { route: { onSend: () => hook.promise } })
  const hurried = app.inject('/hurried').then()
  await site.started()
  const patient = app.inject('/').then()
  await waiting(app)
  site.deadline.open()
  await nextTurns()
  site.source.open('value')
  await patient
  hook.open()
  expect([await patient, await hurried].map(answerOf)).toEqual(['200 value', '504 try later'])
  expect(site.generate).toHaveBeenCalledOnce()
})

async function withOldValue(route, policy, generate) {
  const app = await cachingApp()
  app.get('/', route, (_request, reply) => reply.cached('key', { ttl: 60, ...policy }, () => generate(reply)))
  await app.smartCache.set('key', ['old'])
  await app.smartCache.delete('key', { soft: true })
  return { app, stored: async () => (await app.smartCache.peek('key'))?.value }
}

test('the old value stays when a generator sends a 503, awaits something, and returns an empty list', async () => {
  const returned = gate()
  const { app, stored } = await withOldValue({}, {}, async (reply) => {
    reply.code(503).send('busy')
    await nextTurns()
    returned.open()
    return []
  })
  expect(answerOf(await app.inject('/'))).toBe('503 busy')
  await returned.promise.then(nextTurns)
  expect(await stored()).toEqual(['old'])
})

describe.each([true, '1ms'])('with background: %s', (background) => {
  test.each([
    ['sets', 'onSend', (reply) => void reply.code(403)],
    ['sends', 'preSerialization', (reply) => reply.code(403).send('not yours')],
  ])('a value is renewed though an async hook %s 403 for one client meanwhile', async (_, name, refuse) => {
    const [started, source] = [gate(), gate()]
    const hook = (_request, reply) => started.promise.then(nextTurn).then(() => refuse(reply))
    const site = await withOldValue({ [name]: hook }, { background }, () => started.open() ?? source.promise)
    expect((await site.app.inject('/')).statusCode).toBe(403)
    source.open(['new'])
    await until(async () => (await site.stored())?.[0] !== 'old')
    expect([await site.stored(), warned(site.app)]).toEqual([['new'], []])
  })

  test("a hook's 403 reaches its client, though its callback runs on a connection that the generator opened", async () => {
    const [opened, source] = [gate(), gate()]
    const onSend = (_request, reply, _payload, done) =>
      void opened.promise.then((connection) => connection.runInAsyncScope(() => reply.code(403) && done()))
    const generate = () => opened.open(new AsyncResource('connection')) ?? source.promise
    const { app } = await withOldValue({ onSend }, { background }, generate)
    expect((await app.inject('/')).statusCode).toBe(403)
    source.open(['new'])
  })
})

describe.each([false, true])('from a callback that has lost its async context, with background: %s', (background) => {
  const pool = new AsyncResource('pool')

  test.each([
    ['a 404 that is sent', (reply) => reply.code(404).send('missing') && ['missing']],
    ['a 403 that is set', (reply) => reply.code(403) && ['denied']],
    ['a 503 that is set', (reply) => reply.code(503) && ['busy']],
    ['a 503 that is sent', (reply) => reply.code(503).send('busy') && []],
    ['a redirect', (reply) => reply.redirect('/login') && ['denied']],
  ])('a value that comes with %s is not stored', async (_, answer) => {
    const site = await withOldValue({}, { background }, async (reply) => {
      if (background) await until(() => reply.sent)
      return pool.runInAsyncScope(answer, undefined, reply)
    })
    await site.app.inject('/')
    // A refresh waits for the generation under way, and is shown the value that it has left.
    const look = () => site.app.smartCache.refresh('key', ({ previous }) => previous ?? 'none').catch(() => false)
    expect(await until(look)).toBeOneOf(['none', ['old']])
  })
})

test('clients that queue for a slot and leave run no generator, and their onSend hooks run', async () => {
  const app = await cachingApp({ maxGenerations: 1 })
  const [busy, generate, onSend] = [gate(), vi.fn(() => 'value'), vi.fn(async () => {})]
  let closed = 0
  const onRequest = async (_request, { raw }) => void raw.once('close', () => closed++)
  app.get('/:id', { onRequest, onSend }, ({ params }, reply) => reply.cached(params.id, 60, generate))
  const origin = await listen(app)
  const holder = app.smartGet('busy', 60, () => busy.promise)
  await until(() => app.smartCache.stats().misses === 1)
  const clients = Array.from({ length: 300 }, (_, id) => open(origin, `/${id}`))
  await until(() => app.smartCache.stats().queued === 300)
  for (const client of clients) client.leave()
  await until(() => closed === 300)
  busy.open('done')
  await holder
  await until(() => onSend.mock.calls.length === 300)
  expect(generate).not.toHaveBeenCalled()
})
