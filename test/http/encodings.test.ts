import { randomBytes } from 'node:crypto'
import { brotliDecompressSync, gunzipSync, gzipSync, inflateSync } from 'node:zlib'
import { expect, onTestFinished, test, vi } from 'vitest'
import { COMPRESSORS } from '../../src/http/protocol/encodings'
import { oneRoute, statusOf, times } from './app'

const PAGE = 'a line of the page\n'.repeat(500)
const DECODERS = { br: brotliDecompressSync, gzip: gunzipSync, deflate: inflateSync, undefined: (bytes) => bytes }
const decoded = (response) => String(DECODERS[response.headers['content-encoding']](response.rawPayload))
const encodings = ['br', 'gzip', 'deflate']
const GZIP = { 'accept-encoding': 'gzip' }

test.each([
  ['gzip, deflate, br', 'br'],
  ['GZip', 'gzip'],
  ['x-gzip', 'gzip'],
  ['br;q=0.5, gzip ; Q=0.8', 'gzip'],
  ['br;q=0, gzip;q=0.000, *', 'deflate'],
  ['*;q=0.1', 'br'],
  ['gzip;q=0.5, identity', undefined],
  ['gzip;q=nonsense', undefined],
  ['*;q=0', undefined],
  ['zstd', undefined],
  ['', undefined],
])('Accept-Encoding %j gets %s, on a miss and on a hit', async (accepted, encoding) => {
  const route = await oneRoute({ encodings }, () => PAGE)
  for (const response of [
    await route.get('/', { 'accept-encoding': accepted }),
    await route.get('/', { 'accept-encoding': accepted }),
  ]) {
    const { vary, 'content-encoding': sent, 'content-length': length } = response.headers
    expect([sent, vary, Number(length), decoded(response)]).toEqual([
      encoding,
      'accept-encoding',
      response.rawPayload.length,
      PAGE,
    ])
  }
})

test('one generation and one compression for each encoding serve every request', async () => {
  const spies = encodings.map((name) => vi.spyOn(COMPRESSORS, name))
  onTestFinished(() => vi.restoreAllMocks())
  const route = await oneRoute({ encodings }, () => PAGE)
  await route.get('/', GZIP)
  const responses = await times(20, (index) =>
    route.get('/', { 'accept-encoding': encodings[index % 4] ?? 'identity' }),
  )
  expect(new Set(responses.map(decoded))).toEqual(new Set([PAGE]))
  expect([route.runs, ...spies.map((spy) => spy.mock.calls.length)]).toEqual([1, 1, 1, 1])
})

test('a strong ETag is weak on the compressed bytes, and still validates', async () => {
  const route = await oneRoute({ encodings }, (_request, reply) =>
    reply.header('etag', '"v1"').header('vary', 'a').send(PAGE),
  )
  expect([(await route.get('/', GZIP)).headers.etag, (await route.get()).headers.etag]).toEqual(['W/"v1"', '"v1"'])
  const response = await route.get('/', { ...GZIP, 'if-none-match': 'W/"v1"' })
  expect(response).toMatchObject({ statusCode: 304, headers: { etag: 'W/"v1"', vary: 'a, accept-encoding' } })
})

test.each([
  ['no-transform', (reply) => reply.header('cache-control', 'no-transform').send(PAGE), undefined],
  ['bytes that do not shrink', (reply) => reply.send(randomBytes(2000)), undefined],
  ['an encoding of its own', (reply) => reply.header('content-encoding', 'gzip').send(gzipSync(PAGE)), 'gzip'],
])('a response with %s is left as it is', async (_, send, encoding) => {
  const route = await oneRoute({ encodings }, (_request, reply) => send(reply))
  await route.get('/', { 'accept-encoding': 'br, gzip' })
  const hit = await route.get('/', { 'accept-encoding': 'br, gzip' })
  expect([hit.headers['content-encoding'], route.runs]).toEqual([encoding, 1])
})

test('a range counts the bytes of the plain body', async () => {
  const route = await oneRoute({ encodings }, (_request, reply) => reply.header('accept-ranges', 'bytes').send(PAGE))
  await route.get('/', GZIP)
  expect(await route.body('/', { ...GZIP, range: 'bytes=2-5' })).toBe('line')
})

test('compressed copies count towards local.maxBytes', async () => {
  const spy = vi.spyOn(COMPRESSORS, 'gzip')
  onTestFinished(() => spy.mockRestore())
  // Hex halves at best: the two bodies fit, but not with both of their compressed copies.
  const route = await oneRoute({ encodings }, () => randomBytes(50_000).toString('hex'), {
    plugin: { local: { maxBytes: 280_000 } },
  })
  for (const url of ['/a', '/b']) await route.get(url)
  for (const url of ['/a', '/b', '/a']) expect(statusOf(await route.get(url, GZIP))).toContain('hit')
  expect(spy).toHaveBeenCalledTimes(3)
})

test('the error page for a failed onSend hook does not claim to be compressed, hit or miss', async () => {
  const onSend = async (request, reply) => {
    if (request.headers.fail && reply.statusCode === 200) throw new Error('failed')
  }
  const route = await oneRoute({ encodings }, () => PAGE, { onSend })
  const miss = await route.get('/', { ...GZIP, fail: 'yes' })
  await route.get('/', GZIP)
  const hit = await route.get('/', { ...GZIP, fail: 'yes' })
  for (const response of [miss, hit]) expect(JSON.parse(decoded(response)).message).toBe('failed')
})
