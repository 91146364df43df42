import fc from 'fast-check'
import { expect, test } from 'vitest'
import { weakTag } from '../../src/http/protocol/digest'
import { Replayable, StoredResponse } from '../../src/http/replay/stored-response'
import { restore } from '../support/restore'
import { startApp, useMemcached } from '../support/stores'
import items from './version-1.json'
import { declareRedirects, declareRoutes, REQUESTS } from './version-1-app'
import redirects from './version-1-redirects.json'

const memcached = useMemcached()

// Written out, so that a release that can no longer read version 1 fails here.
const JSON_PART =
  '{"head":{"set":[["content-type","text/plain"],["link",["a","b"]]],"appended":[["vary","x-plan"]],"removed":["x-frame-options"],"status":203,"text":true,"etag":"W/\\"1\\""},"terms":{"vary":["x-plan"],"variant":"ungWv48Bz-pBQUDeXa4iI7","age":2000,"tags":["t"]}}'
const VERSION_1 = Buffer.concat([
  Buffer.from([1, 0, 0, JSON_PART.length >> 8, JSON_PART.length & 255]),
  Buffer.from(`${JSON_PART}body`),
])

test('version 1 is read, and written byte for byte', () => {
  const response = new StoredResponse(VERSION_1)
  expect([response.head.status, response.headers.link, String(response.body.bytes)]).toEqual([203, ['a', 'b'], 'body'])
  expect([response.fits('abd'), response.fits('abc'), response.fits('abd')]).toEqual([false, true, false])
  expect(response.serialize(response.terms)).toEqual(VERSION_1)
})

test('an unknown version, a cut head and foreign JSON are refused', () => {
  const cut = Array.from({ length: 5 + JSON_PART.length }, (_, length) => VERSION_1.subarray(0, length))
  const foreign = Buffer.from('\x01\0\0\0\x02{}')
  for (const bytes of [Buffer.from(VERSION_1).fill(2, 0, 1), foreign, ...cut])
    expect(() => new StoredResponse(bytes)).toThrow()
})

test('responses that are all but alike are each read as they were written, in any order', () => {
  const text = fc.constantFrom('a', 'b', 'ab', ',"etag":"W/\\"a\\""},"terms":')
  const etag = fc.option(text.map(weakTag), { nil: undefined })
  const set = fc.array(fc.tuple(fc.constantFrom('etag', 'link'), text), { maxLength: 1 })
  const response = fc.record({ set, etag, status: fc.constantFrom(200, 404), tags: fc.array(text, { maxLength: 1 }) })
  const property = fc.property(response, ({ set, status, etag, tags }) => {
    const head = { set, appended: [], removed: [], status, text: true, etag }
    const terms = { vary: [], tags }
    const read = new StoredResponse(new Replayable(head, Buffer.from('body')).serialize(terms))
    expect([read.head, read.terms]).toEqual([head, terms])
  })
  fc.assert(property, { seed: 11211, numRuns: 2000 })
})

test.each(REQUESTS)('version 1 is a hit under the same key, until its path is purged: %j', async (request) => {
  const app = await startApp(memcached.options({ namespace: 'dogpile' }))
  declareRoutes(app, 'new')
  await restore(app, items)
  const asked = `${request.url} ${request.headers?.['accept-language'] ?? ''}`

  const hit = await app.inject(request)
  expect([hit.body, hit.headers['cache-status']]).toEqual([`old ${asked}`, 'dogpile; hit; ttl=60'])
  await app.smartCache.purge(request.url)
  expect((await app.inject(request)).body).toBe(`new ${asked}`)
})

test("version 1's redirect is a hit under its own URL's key, and a miss under a key that other URLs share", async () => {
  const app = await startApp(memcached.options({ namespace: 'dogpile' }))
  declareRedirects(app, 'new')
  await restore(app, redirects)
  expect((await app.inject('/exact?utm=x')).headers).toMatchObject({ 'x-by': 'old', location: '/exact' })
  for (const url of ['/by-query', '/by-key']) expect((await app.inject(url)).body).toBe('new page')
  expect(app.logs.map(({ route, err }) => [route, err.message])).toEqual(
    ['/by-query', '/by-key'].map((route) => [route, expect.stringContaining('redirect')]),
  )
})
