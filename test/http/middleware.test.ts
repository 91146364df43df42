import { once } from 'node:events'
import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { gate } from '../support/until'
import { ask, listen, oneRoute, open, statusOf, times } from './app'
import { beforeWriteHead } from './on-headers'

/** A hook that acts as the headers are written. */
const onHeaders = (listener) => async (request, reply) => beforeWriteHead(reply, (raw) => listener(raw, request))

describe.each([false, true])('with http2: %s', (http2) => {
  async function served(handler, hooks, cache) {
    const route = await oneRoute({ generationTime: '1h', ...cache }, handler, { server: { http2 }, ...hooks })
    const origin = await listen(route.app)
    const options = (headers) => ({ http2, headers })
    return Object.assign(route, {
      ask: (headers) => ask(origin, '/', options(headers)),
      open: () => open(origin, '/', options()),
    })
  }

  test.each([
    ['onRequest', 'set-cookie', 'id=1'],
    ['onSend', 'set-cookie', 'id=1'],
    ['onRequest', 'cache-control', 'private'],
  ])('a response is shared with nobody if a writeHead from %s adds %s', async (hook, name, value) => {
    const release = gate()
    const route = await served(
      (_request, reply, run) => release.promise.then(() => reply.header('cache-control', 'public').send(`run ${run}`)),
      { [hook]: onHeaders((raw) => raw.setHeader(name, value)) },
    )
    const responses = times(3, () => route.ask())
    await route.waiting(2)
    release.open()
    expect((await responses).map((each) => each.body).sort()).toEqual(['run 1', 'run 2', 'run 3'])
  })

  test.each([
    ['a string', (page) => page],
    ['a stream', (page) => Readable.from([page])],
  ])('a Vary that writeHead adds selects variants, when the hooks send %s', async (_, make) => {
    const route = await served((request) => request.headers.plan, {
      onRequest: onHeaders((raw) => raw.setHeader('vary', 'plan')),
      onSend: async (_request, _reply, page) => make(page),
    })
    const plans = ['gold', 'free', 'gold', 'free']
    for (const plan of plans) expect((await route.ask({ plan })).body).toBe(plan)
    expect(route.runs).toBe(2)
  })

  test.each([
    ['onRequest', undefined],
    ['onRequest', 'no-cache'],
    ['onSend', 'no-cache'],
  ])('a hit that gets a cookie from a writeHead of %s keeps %s in place of cacheControl', async (hook, own) => {
    const route = await served(
      (_request, reply, run) => reply.headers(own ? { 'cache-control': own } : {}).send(`run ${run}`),
      { [hook]: onHeaders((raw, { headers }) => headers.name && raw.setHeader('Set-Cookie', `id=${headers.name}`)) },
      { cacheControl: 'public, max-age=60' },
    )
    await route.ask()
    const { body, headers } = await route.ask({ name: 'ann' })
    expect([body, headers['set-cookie'], headers['cache-control']]).toEqual(['run 1', ['id=ann'], own])
    expect((await route.ask()).headers['cache-control']).toBe('public, max-age=60')
  })

  test('a hit keeps the Cache-Control that a writeHead sets along with its cookie', async () => {
    const onRequest = onHeaders((raw, { headers }) => {
      if (!headers.name) return
      raw.setHeader('cache-control', 'private')
      raw.appendHeader('set-cookie', 'id=ann')
    })
    const route = await served(undefined, { onRequest }, { cacheControl: 'public, max-age=60' })
    await route.ask()
    const { body, headers } = await route.ask({ name: 'ann' })
    expect([body, headers['cache-control']]).toEqual(['run 1', 'private'])
  })

  test('a first request that gets 304 still stores the page', async () => {
    const route = await served(() => 'page', { onRequest: onHeaders(() => {}) })
    const first = await route.ask({ 'if-none-match': '*' })
    expect([first.statusCode, statusOf(first)]).toEqual([304, 'dogpile; fwd=uri-miss'])
    expect([(await route.ask()).body, route.runs]).toEqual(['page', 1])
  })

  test.each(['before', 'after'])(
    'waiters are answered if the client leaves %s the hooks, and no headers are ever written',
    async (when) => {
      const sent = gate()
      const route = await served(
        async (_request, reply, run) => {
          if (run === 1 && when === 'before') await once(reply.raw, 'close')
          return run === 1 ? 'silent' : 'page'
        },
        {
          onRequest: onHeaders(() => {}),
          onSend: async (_request, _reply, page) => {
            sent.open()
            return page === 'silent' ? new Readable({ read() {} }) : page
          },
        },
      )
      const leaving = route.open()
      await (when === 'before' ? route.started() : sent.promise)
      const waiter = route.ask()
      await route.waiting(1)
      leaving.leave()
      expect((await waiter).body).toBe('page')
    },
  )
})
