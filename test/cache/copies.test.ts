import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Copies, Copy } from '../../src/cache/process/copies'

const copyOf = (key, size = 1000) =>
  new Copy({ key }, undefined, 'stored', { createdAt: 0, ttl: 1 }, undefined, 'v', size, 0)
const kept = (map, keys) => [...keys].filter((key) => map.has(key)).join('')

function filledWith(keys) {
  const map = new Copies(1000 * keys.length)
  for (const key of keys) map.set(copyOf(key))
  return map
}

describe('the map of local copies', () => {
  test('lets the oldest go first, and passes over one that was used, once', () => {
    const map = filledWith('abc')
    map.get('a')
    const after = [...'defg'].map((key) => map.set(copyOf(key)) && kept(map, 'abcdefg'))
    expect(after).toEqual(['acd', 'ade', 'aef', 'efg'])
  })

  test('takes a key whose copy is replaced for used, also after an invalidation', () => {
    const map = filledWith('abcd')
    map.drop('b')
    for (const key of 'abe') map.set(copyOf(key))
    expect(kept(map, 'abcde')).toBe('abde')
  })

  test('keeps a new copy even if all others were used', () => {
    const map = filledWith('abc')
    for (const key of 'abc') map.get(key)
    map.set(copyOf('d'))
    expect(kept(map, 'abcd')).toBe('bcd')
  })

  test('a copy that is too large takes only the old one of its key with it', () => {
    const map = filledWith('abc')
    expect(map.set(copyOf('b', 3001))).toBe(false)
    expect([...'abc'].map((key) => map.get(key)?.size)).toEqual([1000, undefined, 1000])
  })

  test('a copy that grows pushes others out, unless it has been replaced', () => {
    const map = filledWith('abc')
    const replaced = map.get('c')
    map.set(copyOf('c'))
    map.grow(replaced, 500)
    expect(kept(map, 'abc')).toBe('abc')
    map.grow(map.get('c'), 500)
    expect([kept(map, 'abc'), map.room]).toEqual(['bc', 500])
  })

  test('never holds more than its bytes or any but the last copy of a key, and loses no room', () => {
    const keys = [...'abcdefgh']
    const step = fc.tuple(fc.constantFrom('set', 'get', 'drop', 'grow'), fc.constantFrom(...keys), fc.nat(3500))
    const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const map = new Copies(4000)
      const last = new Map()
      for (const [verb, key, bytes] of steps) {
        if (verb === 'set') map.set(last.set(key, copyOf(key, 750 + bytes)).get(key))
        else if (verb === 'grow' && last.has(key)) map.grow(last.get(key), bytes)
        else if (verb === 'drop' && last.delete(key)) map.drop(key)
        else expect([undefined, last.get(key)]).toContain(map.get(key))
        expect(map.room).toBeGreaterThanOrEqual(0)
      }
      expect(keys.reduce((sum, key) => sum + (map.get(key)?.size ?? 0), 0)).toBeLessThanOrEqual(4000 - map.room)
      map.set(copyOf('z', 4000))
      expect([kept(map, [...keys, 'z']), map.room]).toEqual(['z', 0])
    })
    fc.assert(property, { seed: 11211, numRuns: 500 })
  })
})
