import { expect, test } from 'vitest'
import { systemRuntime } from '../../src/base/runtime'

test('ids never repeat, and have the form in which every release reads the owner of a lock', () => {
  const ids = Array.from({ length: 50_000 }, () => systemRuntime.uniqueId())
  expect(new Set(ids).size).toBe(ids.length)
  expect(ids.filter((id) => !/^[\w-]{16}$/.test(id))).toEqual([])
})
