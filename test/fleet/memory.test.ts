import { afterAll, beforeAll, describe, test } from 'vitest'
import { memoryGrowth } from '../../bench/support/memory-growth.mjs'
import { startMemcached } from '../support/memcached'
import { PATIENT } from './support/deadlines'

const MiB = 2 ** 20
const MAX_BYTES = 2 * MiB
/** Compiled code, socket buffers, and the bookkeeping that has a fixed limit. */
const CONSTANT = 5 * MiB
/** By the first, `maxBytes` has been reached and most code compiled. */
const MARKS = [10_000, 30_000]

let memcached
beforeAll(async () => {
  memcached = await startMemcached()
})
afterAll(() => memcached.stop())

describe.concurrent('promise 8, memory stays bounded', { timeout: 180_000 }, () => {
  test.for([
    ['values', 'memcached'],
    ['routes', 'memcached'],
    ['values', 'the in-process store'],
    ['routes', 'the in-process store'],
  ])('however many distinct %s pass through %s', async ([kind, store], { expect }) => {
    const servers = store === 'memcached' ? memcached.address : 'memory'
    const options = { servers, client: PATIENT, local: { maxBytes: MAX_BYTES } }

    const { growth, stats } = await memoryGrowth(options, kind, MARKS)

    expect(stats.generations).toBeGreaterThanOrEqual(MARKS[1])
    expect(growth[1]).toBeLessThan(MAX_BYTES + CONSTANT)
    // Less than a kept key would take.
    expect((growth[1] - growth[0]) / (MARKS[1] - MARKS[0])).toBeLessThan(50)
  })
})
