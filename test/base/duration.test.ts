import { expect, test } from 'vitest'
import { duration } from '../../src/base/duration'

test.each([
  [0, 0],
  [0.25, 250],
  [Infinity, Infinity],
  ['60', 60_000],
  ['500ms', 500],
  ['30s', 30_000],
  ['1.5m', 90_000],
  [' 2 Hours ', 7_200_000],
  ['90d', 7_776_000_000],
])('%o is %d ms', (given, milliseconds) => {
  expect(duration(given, 'ttl')).toBe(milliseconds)
})

test.each([-1, Number.NaN, '', '-5s', '5 fortnights', 's', '1e3', null, true, 5n])('%o is refused by name', (given) => {
  expect(() => duration(given, 'ttl')).toThrow('Invalid option "ttl": it takes a duration')
})
