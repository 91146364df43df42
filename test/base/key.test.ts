import { runInNewContext } from 'node:vm'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { canonicalKey } from '../../src/base/key'

test.each([
  ['a', ['a']],
  [7, '7'],
  [[7n], [7]],
  [[{ a: 1, b: { c: 2, d: 3 } }], [{ b: { d: 3, c: 2 }, a: 1 }]],
  [[Object.assign(Object.create(null), { a: 1 })], [{ a: 1 }]],
  [[new Date(5)], [new Date(5)]],
  [runInNewContext('[{ at: new Date(5) }]'), [{ at: new Date(5) }]],
])('%o and %o are the same key', (one, other) => {
  expect(canonicalKey(one)).toBe(canonicalKey(other))
})

test('keys that differ in shape or type are different', () => {
  const keys = [
    [],
    [[]],
    [{}],
    [''],
    [null],
    ['null'],
    [true],
    ['true'],
    [new Date(5)],
    [5],
    ['@5'],
    ['a', 'b'],
    [['a', 'b']],
  ]
  keys.push(['a,b'], ['a","b'], [{ a: 'b' }], ['a:b'], [{ a: null }])
  expect(new Set(keys.map(canonicalKey)).size).toBe(keys.length)
})

test('a key of strings can be read back, so no two share a text', () => {
  const { parts } = fc.letrec((tie) => ({
    parts: fc.array(fc.oneof({ maxDepth: 3 }, fc.string({ unit: 'binary' }), tie('parts')), { maxLength: 4 }),
  }))
  const readsBack = fc.property(parts, (key) => void expect(JSON.parse(canonicalKey(key))).toEqual(key))
  fc.assert(readsBack, { seed: 1, numRuns: 300 })
})

test.each([
  [undefined, 'not undefined'],
  [{ id: 1 }, 'not object'],
  [Number.NaN, 'key[0] is NaN'],
  [['user', undefined], 'key[1] is undefined'],
  [['user', { filter: { id: undefined } }], 'key[1].filter.id is undefined'],
  [new Array(1), 'key[0] is undefined'],
  [[new Date(Number.NaN)], 'invalid date'],
  [[new Map()], 'an instance of Map'],
  [[() => {}], 'a function'],
  [[Symbol('s')], 'Symbol(s)'],
  [[{ price: { [Symbol('gt')]: 5 } }], 'key[0].price is an object with the property Symbol(gt)'],
  [[Object.create({ id: 1 })], 'key[0] is an object that inherits the property id'],
])('%o is refused', (key, message) => {
  expect(() => canonicalKey(key)).toThrow(
    expect.objectContaining({ code: 'FST_DOGPILE_INVALID_KEY', message: expect.stringContaining(message) }),
  )
})

test('the error for an unset part names it, and the cure', () => {
  expect(() => canonicalKey(['orders', { page: 1, status: undefined }])).toThrow(
    /key\[1\]\.status is undefined.*\?\? null/,
  )
})
