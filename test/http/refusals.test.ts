import cookie from '@fastify/cookie'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Cache } from '../../src/cache/cache'
import { stopClock } from '../support/stores'
import { gate } from '../support/until'
import { MODES, oneRoute, statusOf, times } from './app'
import { beforeWriteHead } from './on-headers'

const NEW = { new: 'yes' }
const forNew = (change) => async (request, reply) => void (request.headers.new && change(reply))
const giveCookie = forNew((reply) => reply.header('set-cookie', 'id=new'))

/** Ways to keep a new visitor's response, and no other, out of the cache. */
const HOOKS = {
  'a cookie from onRequest': { onRequest: giveCookie },
  'a cookie from onSend': { onSend: giveCookie },
  'a cookie through @fastify/cookie': {
    setup: (app) => app.register(cookie),
    onRequest: forNew((reply) => reply.setCookie('id', 'new')),
  },
  'a cookie from middleware': {
    onRequest: forNew((reply) => beforeWriteHead(reply, (raw) => raw.setHeader('set-cookie', 'id=new'))),
  },
  'private from onSend': { onSend: forNew((reply) => reply.header('cache-control', 'private')) },
}

describe.each(MODES)('with %s', (_mode, cache, allow) => {
  /** Run `slow` and all after it wait for `release`. */
  async function site(slow, hooks, inHandler = () => {}) {
    const release = gate()
    const handler = async (request, reply, run) => {
      if (run >= slow) await release.promise
      allow(reply)
      await inHandler(request, reply)
      return `run ${run}`
    }
    return Object.assign(await oneRoute({ ...cache, shared: true }, handler, hooks), { release })
  }

  /** Fifty ask at once. All but the one that regenerates get the old response before it has ended. */
  async function expectOneRun(route, run) {
    const regenerating = route.get()
    await route.started(run)
    const others = await times(49, () => route.get())
    route.release.open()
    expect(new Set(others.map((each) => each.body))).toEqual(new Set(['run 1']))
    expect([...others, await regenerating].filter((each) => each.headers['set-cookie'])).toEqual([])
    expect([await route.body(), route.runs]).toEqual([`run ${run}`, run])
  }

  test.each(Object.entries(HOOKS))('%s for new visitors leaves the others their old response', async (way, hooks) => {
    const route = await site(7, hooks)
    const lookups = vi.spyOn(Cache.prototype, 'get')
    onTestFinished(() => lookups.mockRestore())
    // With middleware a response goes out before its lock is free, and a request in between gets the old response.
    const lockIsFree = () => way.includes('middleware') && lookups.mock.results.at(-1).value
    await route.get()
    await lockIsFree()
    await route.makeStale()
    for (let run = 2; run < 7; run++) {
      expect(await route.body('/', NEW)).toBe(`run ${run}`)
      await lockIsFree()
    }
    await expectOneRun(route, 7)
  })

  test.each([
    ['a cookie for a new visitor', NEW, giveCookie],
    [
      'private for a caller who is signed in',
      { authorization: 'ann' },
      ({ headers }, reply) => headers.authorization && void reply.header('cache-control', 'private'),
    ],
  ])("the handler's %s leaves the others their old response", async (_, headers, inHandler) => {
    const route = await site(3, {}, inHandler)
    await route.get()
    await route.makeStale()
    expect(await route.body('/', headers)).toBe('run 2')
    await expectOneRun(route, 3)
  })

  test.each(Object.entries(HOOKS))('after %s on a cold key, the waiters cause one run', async (_, hooks) => {
    const route = await site(1, hooks)
    const visitor = route.body('/', NEW)
    await route.started()
    const others = times(50, () => route.get())
    await route.waiting(50)
    route.release.open()
    expect(await visitor).toBe('run 1')
    expect((await others).filter((each) => each.body !== 'run 2' || each.headers['set-cookie'])).toEqual([])
  })

  test.each(Object.entries(HOOKS))('with %s on every response, waiters soon run side by side', async (_, hooks) => {
    const route = await site(4, hooks)
    const responses = times(20, () => route.body('/', NEW))
    await route.started(20)
    route.release.open()
    expect(new Set(await responses).size).toBe(20)
  })

  test('behind a slow handler, waiters run side by side after the second refusal', async () => {
    const slow = gate()
    const route = await site(3, { onSend: giveCookie }, () => slow.promise)
    const responses = times(10, () => route.body('/', NEW))
    await route.waiting(9)
    const now = performance.now.bind(performance)
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 1000)
    onTestFinished(() => clock.mockRestore())
    slow.open()
    await route.started(10)
    route.release.open()
    expect(new Set(await responses).size).toBe(10)
  })

  test('a page that is gone is dropped, though every response has a cookie', async () => {
    const route = await site(5, { onSend: giveCookie }, ({ headers }, reply) => void (headers.new && reply.code(404)))
    await route.get()
    await route.makeStale()
    for (let count = 0; count < 3; count++) await route.get('/', NEW)
    const responses = times(5, () => route.get('/', NEW))
    await route.started(9)
    route.release.open()
    expect((await responses).map((each) => each.statusCode)).toEqual([404, 404, 404, 404, 404])
  })

  const THROTTLED = {
    'sends 429': [429, (reply) => reply.code(429).header('retry-after', '7').send('slow down')],
    'sends 408': [408, (reply) => reply.code(408).header('retry-after', '7').send('too slow')],
    "passes on an upstream's 429": [429, () => new Response('', { status: 429, headers: { 'retry-after': '7' } })],
  }

  test.each(Object.entries(THROTTLED))('when the handler %s, all get the old response', async (_, [status, send]) => {
    const route = await oneRoute(cache, (_request, reply, run) => (run === 1 ? allow(reply).send('old') : send(reply)))
    await route.get()
    await route.makeStale()
    expect(statusOf(await route.get())).toContain(`fwd-status=${status}`)
    expect(new Set(await times(50, () => route.body()))).toEqual(new Set(['old']))
    expect(route.runs).toBe(2)
  })

  test.each(Object.entries(THROTTLED))('when it %s on a cold key, so do its waiters', async (_, [status, send]) => {
    const release = gate()
    const route = await oneRoute(cache, (_request, reply) => release.promise.then(() => send(reply)))
    const responses = times(5, () => route.get())
    await route.waiting(4)
    release.open()
    for (const { statusCode, headers } of await responses)
      expect([statusCode, headers['retry-after'], route.runs]).toEqual([status, '7', 1])
  })

  test.each([429, 503])('a %i that is written raw leaves the others the old response', async (status) => {
    const route = await oneRoute(cache, (_request, reply, run) =>
      run === 1 ? allow(reply).send('old') : void reply.raw.writeHead(status).end(),
    )
    await route.get()
    await route.makeStale()
    expect([(await route.get()).statusCode, await route.body()]).toEqual([status, 'old'])
  })
})

test('a 429 is stored where statuses or its own headers say so', async () => {
  stopClock()
  for (const cache of [{ statuses: [429] }, { ttl: 'headers' }]) {
    const route = await oneRoute(cache, (_request, reply) =>
      reply.code(429).header('cache-control', 'max-age=9').send(),
    )
    await route.get()
    expect(statusOf(await route.get())).toContain('hit')
  }
})

test.each([
  ['cache-control', 'private'],
  ['set-cookie', 'id=new'],
])('a %s that is set as an async helper returns from sending keeps the response out', async (name, value) => {
  const render = async (reply, page) => void reply.send(page)
  const route = await oneRoute({}, async (_request, reply, run) => {
    await render(reply, `run ${run}`)
    return reply.header(name, value)
  })
  expect([await route.body(), await route.body()]).toEqual(['run 1', 'run 2'])
})
