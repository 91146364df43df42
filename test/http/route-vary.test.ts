import { describe, expect, test } from 'vitest'
import { gate } from '../support/until'
import { ask, listen, MODES, oneRoute } from './app'

const ANSWERS = {
  'a page': (reply) => reply.send('page'),
  'a status that is not stored': (reply) => reply.code(403).send('no'),
  'no-store': (reply) => reply.header('cache-control', 'no-store').send('page'),
  'a cookie': (reply) => reply.header('set-cookie', 'a=1').send('page'),
  'an error': () => Promise.reject(new Error('failed')),
  callNotFound: (reply) => void reply.callNotFound(),
  'a hijack': (reply) => void reply.hijack().raw.end('own'),
  'a raw response': (reply) => void reply.raw.writeHead(200, { 'x-own': '1' }).end('own'),
  'a Vary of its own': (reply) => reply.header('vary', 'plan').send('page'),
  'a web Response with a Vary of its own': () => new Response('page', { headers: { vary: 'plan' } }),
}
const REQUESTS = [
  {},
  {},
  { cookie: 'a=1' },
  { range: 'bytes=0-1,3-4' },
  { 'if-match': '"a"' },
  { 'if-none-match': '*' },
]
const namesOf = ({ headers }) => headers.vary?.split(', ').sort()

describe.each(MODES)("with %s, the route's Vary", (_mode, mode, allow) => {
  const cache = { ...mode, vary: ['Accept-Language'], encodings: ['gzip'] }
  const OURS = ['accept-encoding', 'accept-language']

  test.each(Object.entries(ANSWERS))('is on %s, whether it is cached or bypassed', async (name, answer) => {
    for (const http2 of [false, true]) {
      const route = await oneRoute(cache, (_request, reply) => answer(allow(reply)), { server: { http2 } })
      const origin = await listen(route.app)
      for (const headers of REQUESTS)
        expect(namesOf(await ask(origin, '/', { headers, http2 }))).toEqual(
          name.includes('its own') ? [...OURS, 'plan'] : OURS,
        )
    }
  })

  test.each(['GET', 'HEAD'])("is on a hook's answer to %s, and survives a hook that sets Vary", async (method) => {
    const setup = (app) => {
      app.addHook('onRequest', async ({ url }, reply) => (url === '/closed' ? reply.code(401).send() : undefined))
      app.addHook('onSend', async (_request, reply) => void reply.header('vary', 'origin'))
    }
    const route = await oneRoute(cache, (_request, reply) => allow(reply).send('page'), { setup })
    for (const url of ['/closed', '/', '/'])
      expect(namesOf(await route.get(url, {}, method))).toEqual([...OURS, 'origin'])
  })

  test("is on a waiter's 503", async () => {
    const release = gate()
    const route = await oneRoute({ ...cache, maxWait: 0.01 }, () => release.promise)
    const first = route.body()
    await route.started()
    const waiter = await route.get()
    release.open('page')
    await first
    expect([waiter.statusCode, namesOf(waiter)]).toEqual([503, OURS])
  })
})

describe.each([
  ['a flat list', ['set-cookie', 'a=1', 'Vary', 'plan', 'Set-Cookie', 'b=2']],
  [
    'pairs',
    [
      ['set-cookie', 'a=1'],
      ['vary', 'plan'],
      ['set-cookie', 'b=2'],
    ],
  ],
  ['an object', { 'Set-Cookie': ['a=1', 'b=2'], Vary: 'plan' }],
])('writeHead with %s', (_, given) => {
  const answer = (_request, reply) => void reply.hijack().raw.writeHead(200, 'Fine', given).end('own')

  test("keeps every header where a hook's Cache-Control is put back", async () => {
    const onRequest = async (_request, reply) => void reply.header('cache-control', 'no-store')
    const route = await oneRoute({ cacheControl: 'max-age=5' }, answer, { onRequest })
    expect((await ask(await listen(route.app), '/')).headers['set-cookie']).toEqual(['a=1', 'b=2'])
  })

  test.each([
    ['a miss', {}],
    ['a bypass', { authorization: 'ann' }],
  ])("keeps every header on %s, and gains the route's Vary", async (_way, headers) => {
    const route = await oneRoute({ vary: ['accept-language'] }, answer)
    const response = await ask(await listen(route.app), '/', { headers })
    expect([response.headers['set-cookie'], namesOf(response)]).toEqual([
      ['a=1', 'b=2'],
      ['accept-language', 'plan'],
    ])
  })
})
