import { deserialize as v8Deserialize, serialize as v8Serialize } from 'node:v8'
import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { describe, expect, test, vi } from 'vitest'
import { deserialize, serialize } from '../../src/values/serializer'
import { fail, startApp, unreachable, useMemcached } from '../support/stores'

function roundTrip(value) {
  const { body, twin } = serialize(value, undefined)
  const read = deserialize(body, undefined)
  // The caller who generated gets the twin, and must not be able to tell.
  if (twin !== undefined) expect(twin).toStrictEqual(read)
  return read
}

test.each([
  [[0, -0, Number.NaN, Infinity, '', '\ud800\n', false, null, undefined, 2n ** 80n]],
  [{ at: new Date(5), never: new Date(Number.NaN), gone: undefined, pattern: /a\n/giu }],
  [new Map([[{ id: 1 }, new Set([Buffer.from('\n\0'), Buffer.alloc(0)])]])],
  [[new Float64Array([1.5]), new Uint8Array([1, 2, 3]).subarray(1), new Uint8Array([7]).buffer]],
  [{ $: 'Date', v: '5', inner: { $: 'undefined' } }],
])('%o comes back as it went in', (value) => {
  expect(roundTrip(value)).toStrictEqual(value)
})

/** Changes all that can be changed in `value`. */
function spoil(value) {
  if (typeof value !== 'object' || value === null) return
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength).fill(7)
  for (const part of value[Symbol.iterator] ? value : Object.values(value)) spoil(part)
  if (value instanceof Date) value.setTime(7)
  else if (value instanceof Map || value instanceof Set) value.clear()
  else value[0] = 'spoilt'
}

test('any value comes back as it went in, however often it is read and whatever its readers do to it', async () => {
  const app = await startApp({ servers: 'memory' })
  const everything = { withBigInt: true, withDate: true, withMap: true, withSet: true, withTypedArray: true }
  const values = fc.anything({ ...everything, key: fc.oneof(fc.constantFrom('$', 'v'), fc.string()) })
  let key = 0
  const survives = fc.asyncProperty(values, async (value) => {
    key++
    for (let reads = 0; reads < 6; reads++) {
      const read = await app.smartGet(key, () => value)
      expect(read).toEqual(value)
      spoil(read)
    }
  })
  await fc.assert(survives, { seed: 1, numRuns: 500 })
})

test('a property called __proto__ stays a property', () => {
  const value = roundTrip(JSON.parse('{"__proto__":{"admin":true}}'))
  expect([Object.keys(value), value.admin]).toEqual([['__proto__'], undefined])
})

test('an instance is stored as its toJSON(), else as its own properties', () => {
  class Order {
    placed = new Date(5)
    link = new URL('http://shop.test/')
  }
  const shared = { twice: true }
  expect(roundTrip([new Order(), shared, shared])).toStrictEqual([
    { placed: new Date(5), link: 'http://shop.test/' },
    shared,
    shared,
  ])
})

const circular = { list: [] }
circular.list.push(circular)

test.each([
  [{ user: { save() {} } }, 'value.user.save: it is a function'],
  [[1, Symbol('s')], 'value[1]: it is a symbol'],
  [{ rows: Promise.resolve() }, 'value.rows: it is a Promise'],
  [new Response('{}'), 'value: it is a Response'],
  [{ query: new URLSearchParams('a=1') }, 'value.query: it is a URLSearchParams'],
  [[new Map().values()], 'value[0]: it is a Map Iterator'],
  [new Map([['a', () => {}]]), 'value.get(a): it is a function'],
  [{ user: { toJSON: fail } }, 'value.user: reading it threw'],
  [[Object.defineProperty({}, 'name', { enumerable: true, get: fail })], 'value[0].name: reading it threw'],
  [circular, 'value.list[0]: it contains itself'],
  [Array.from({ length: 2000 }).reduce((inner) => ({ inner }), {}), 'nested deeper'],
])('what cannot be stored is refused by name (%#)', (value, message) => {
  expect(() => roundTrip(value)).toThrow(
    expect.objectContaining({ code: 'FST_DOGPILE_UNSERIALIZABLE', message: expect.stringContaining(message) }),
  )
})

describe('a custom serializer', () => {
  const memcached = useMemcached()
  const v8 = { serialize: v8Serialize, deserialize: v8Deserialize }

  test('stores what the built-in one cannot', async () => {
    const app = await startApp(memcached.options({ serializer: v8 }))
    await app.smartGet('k', () => circular)
    const value = await app.smartGet('k', unreachable)
    expect(value.list[0]).toBe(value)
  })

  test('leaves the entries of the built-in one readable', async () => {
    const options = memcached.options()
    await (await startApp(options)).smartGet('k', () => 'v')
    expect(await (await startApp({ ...options, serializer: v8 })).smartGet('k', unreachable)).toBe('v')
  })

  test("promise 7, a bad entry is a miss: another serializer's", async () => {
    const options = memcached.options()
    await (await startApp({ ...options, serializer: v8 })).smartGet('k', () => 'v8')
    const serializer = { serialize: (value) => Buffer.from(JSON.stringify(value)), deserialize: JSON.parse }
    const app = await startApp({ ...options, serializer })
    expect([await app.smartGet('k', () => 'json'), await app.smartGet('k', unreachable)]).toEqual(['json', 'json'])
  })

  test.each([fail, vi.fn(() => 'a string')])('that fails is a coded error (%#)', async (serialize) => {
    const app = await startApp({ servers: 'memory', serializer: { ...v8, serialize } })
    await expect(app.smartGet('k', () => 1)).rejects.toMatchObject({ code: 'FST_DOGPILE_UNSERIALIZABLE' })
  })
})

describe('an error', () => {
  class NoRow extends Error {
    name = 'NoRow'
    at = new Date(5)
    get code() {
      return 'NO_ROW'
    }
  }

  test.each([
    [new Error('plain'), Error],
    [Object.assign(new TypeError('coded'), { code: 'E_TYPE', $: 1 }), TypeError],
    [new NoRow('own class'), Error],
    [new DOMException('too slow', 'TimeoutError'), Error],
    [runInNewContext('new RangeError("another realm")'), RangeError],
    [new Error('with a cause that cannot be stored', { cause: circular }), Error],
  ])('keeps its name, message, code and properties, and writes the same JSON: %s', (error, kind) => {
    const { reason } = roundTrip({ reason: error })
    expect(reason).toBeInstanceOf(kind)
    expect([reason.name, reason.message, reason.code]).toEqual([error.name, error.message, error.code])
    expect({ ...reason }).toEqual({ ...error })
    expect(JSON.stringify(reason)).toBe(JSON.stringify(error))
  })

  test('is written as a type that the first release reads', () => {
    expect(String(serialize(Object.assign(new Error('m'), { code: 'C' }), undefined).body)).toBe(
      'x{"$":"Object","v":[["code","C"]],"error":{"name":"Error","message":"m","code":"C"}}\n',
    )
  })
})
