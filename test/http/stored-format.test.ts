import { expect, test } from 'vitest'
import { StoredResponse } from '../../src/http/response/stored-response'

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
