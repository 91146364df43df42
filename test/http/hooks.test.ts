import { describe, expect, test } from 'vitest'
import { oneRoute, statusOf } from './app'

const PAGE = 'a line of text\n'.repeat(200)
const RANGE = { range: 'bytes=0-5' }
const ranged = (body) => (_request, reply) => reply.header('accept-ranges', 'bytes').send(body)

describe('an onSend hook that rewrites the body', () => {
  const redact = async (_request, _reply, payload) =>
    typeof payload === 'string' ? payload.replace('secret', '******') : payload

  test('gets text that has no Content-Type as text', async () => {
    const route = await oneRoute({}, (_request, reply) => reply.serializer(JSON.stringify).send(['secret']), {
      onSend: redact,
    })
    for (const { body, headers } of [await route.get(), await route.get()])
      expect([body, headers['content-type']]).toEqual(['["******"]', undefined])
    expect(route.runs).toBe(1)
  })

  test.each([
    ['text', 'secret page', redact],
    ['bytes', Buffer.from('secret page'), async (_q, _r, bytes) => `${bytes}`.replace('secret page', '****** page')],
  ])('sees all of the %s on a Range request, which then gets the whole', async (_, body, onSend) => {
    const route = await oneRoute({}, ranged(body), { onSend })
    await route.get()
    const response = await route.get('/', RANGE)
    expect([response.statusCode, response.body, response.headers['content-range']]).toEqual([
      200,
      '****** page',
      undefined,
    ])
    expect(route.runs).toBe(1)
  })
})

test.each([
  ['text', () => 'héllo page'],
  ['bytes', () => Buffer.from('héllo page')],
  ['bytes without a Content-Type', () => new Response(Buffer.from('héllo page'))],
])('a span is cut from %s that the hooks leave as it is, unless the answer is a 304', async (_, body) => {
  const route = await oneRoute({}, (request, reply) => ranged(body())(request, reply), { onSend: async () => {} })
  const { etag } = (await route.get()).headers
  expect(await route.get('/', RANGE)).toMatchObject({
    statusCode: 206,
    body: 'héllo',
    headers: { 'content-range': 'bytes 0-5/11', 'content-length': '6' },
  })
  expect(await route.get('/', { ...RANGE, 'if-none-match': etag })).toMatchObject({ statusCode: 304, body: '' })
  expect(route.runs).toBe(1)
})

describe('an onSend hook that fails', () => {
  const FAIL = { fail: 'yes', 'accept-encoding': 'gzip' }
  const cache = { encodings: ['gzip'], cacheControl: 'public, max-age=60' }
  const failOnce = async ({ headers }) => {
    if (!headers.fail) return
    headers.fail = undefined
    throw new Error('hook')
  }
  const pageHeaders = ({ headers }) =>
    ['etag', 'content-encoding', 'content-range', 'cache-control'].filter((name) => name in headers)

  test('on an old response that stands in for an error gives a 500', async () => {
    const handler = (_request, _reply, run) => (run === 1 ? PAGE : Promise.reject(new Error('source')))
    const route = await oneRoute(cache, handler, { onSend: failOnce })
    await route.get()
    await route.makeStale()
    const response = await route.get('/', FAIL)
    expect([response.statusCode, response.json().message, pageHeaders(response)]).toEqual([500, 'hook', []])
  })

  test('on an error page that is compressed gives the same readable page on a miss and a hit', async () => {
    const route = await oneRoute(cache, () => Promise.reject(Object.assign(new Error(PAGE), { statusCode: 404 })), {
      onSend: failOnce,
      errorHandler: (error, _request, reply) => reply.code(error.statusCode ?? 500).send(error.message),
    })
    const miss = await route.get('/', FAIL)
    await route.get()
    for (const response of [miss, await route.get('/', FAIL)])
      expect([response.statusCode, response.body, pageHeaders(response)]).toEqual([500, 'hook', []])
    expect(route.runs).toBe(2)
  })

  test("leaves no CDN to keep the error handler's 200 as the page", async () => {
    const handler = (request, reply, run) =>
      run < 3 ? ranged(PAGE)(request, reply) : Promise.reject(new Error('source'))
    const route = await oneRoute(cache, handler, {
      onSend: failOnce,
      errorHandler: ({ message }, _request, reply) => reply.code(message === 'hook' ? 200 : 500).send('sorry'),
    })
    const responses = [await route.get('/', FAIL)]
    expect(pageHeaders(await route.get())).toEqual(['etag', 'cache-control'])
    responses.push(await route.get('/', FAIL), await route.get('/', { ...FAIL, ...RANGE }))
    await route.makeStale()
    responses.push(await route.get('/', FAIL))
    expect(responses.map(statusOf).slice(1, 3)).toEqual(Array(2).fill(expect.stringContaining('hit')))
    expect(responses.map((each) => [each.statusCode, each.body, pageHeaders(each)])).toEqual(
      Array(4).fill([200, 'sorry', []]),
    )
  })
})
