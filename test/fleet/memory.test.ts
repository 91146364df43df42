import { describe, expect, test } from 'vitest'
import { memoryGrowth } from '../../bench/memory-growth.mjs'
import { ownMemcached } from '../memcached/support/clients'

const MiB = 2 ** 20
const MAX_BYTES = 2 * MiB
/** Compiled code, socket buffers, and the bookkeeping that has a fixed limit. */
const CONSTANT = 5 * MiB
/** `maxBytes` is reached well before the first. */
const MARKS = [5000, 20_000]

describe.each(['memcached', 'the in-process store'])('promise 8, memory stays bounded on %s', (store) => {
  test.each(['values', 'routes'])('however many distinct %s pass', { timeout: 120_000 }, async (kind) => {
    const servers = store === 'memcached' ? (await ownMemcached()).address : 'memory'
    const options = { servers, client: { timeout: '10s' }, local: { maxBytes: MAX_BYTES } }

    const { growth, stats } = await memoryGrowth(options, kind, MARKS)

    expect(stats.generations).toBeGreaterThanOrEqual(MARKS[1])
    expect(growth[1]).toBeLessThan(MAX_BYTES + CONSTANT)
    // Less than a kept key would take.
    expect((growth[1] - growth[0]) / (MARKS[1] - MARKS[0])).toBeLessThan(50)
  })
})
