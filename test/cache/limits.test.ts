import { describe, expect, test } from 'vitest'
import { manualGenerator, onEachStore, startApp, unreachable, waiting } from '../support/stores'

const tags = (count, prefix = 't') => Array.from({ length: count }, (_, index) => prefix + index)
const nested = (levels) => (levels === 1 ? ['leaf'] : [nested(levels - 1)])
const refusal = (code, text) => ({ code, message: expect.stringContaining(text) })

describe('promise 8, limits are stated and refused', () => {
  test('a key of 64 KiB or 32 levels', async () => {
    const app = await startApp({ servers: 'memory' })
    const circular = []
    circular.push(circular)
    // 2^30 leaves, if it were ever written out.
    const exploding = Array.from({ length: 30 }).reduce((inner) => [inner, inner], [])
    expect(await app.smartGet('x'.repeat(65_536), () => 1)).toBe(1)
    expect(await app.smartGet(nested(32), () => 2)).toBe(2)
    for (const key of ['x'.repeat(65_537), 'é'.repeat(32_769), exploding]) {
      await expect(app.smartGet(key, unreachable)).rejects.toMatchObject(refusal('FST_DOGPILE_INVALID_KEY', '64 KiB'))
    }
    for (const key of [nested(33), circular]) {
      await expect(app.smartGet(key, unreachable)).rejects.toMatchObject(
        refusal('FST_DOGPILE_INVALID_KEY', '32 levels'),
      )
    }
  })

  test('100,000 waiting callers', async () => {
    const app = await startApp({ servers: 'memory' })
    const slow = manualGenerator()
    const calls = Array.from({ length: 100_001 }, () => app.smartGet('k', slow))
    await waiting(app, 100_000)
    await expect(app.smartGet('k', slow)).rejects.toMatchObject({ code: 'FST_DOGPILE_OVERLOADED', statusCode: 503 })
    expect(await app.smartGet('other', () => 'needs no wait')).toBe('needs no wait')
    ;(await slow.run(0)).open('v')
    expect(new Set(await Promise.all(calls))).toEqual(new Set(['v']))
    expect(await Promise.all([app.smartGet('next', () => 1), app.smartGet('next', unreachable)])).toEqual([1, 1])
  })
})

onEachStore('promise 8, limits are stated and refused', (start) => {
  test('1,000 tags on an entry', async () => {
    const app = await start()
    const tooMany = refusal('FST_DOGPILE_INVALID_OPTION', '1,000 tags')
    await expect(app.smartGet('k', { tags: tags(1001) }, unreachable)).rejects.toMatchObject(tooMany)
    const adding = (count) => (context) => context.addTags(...tags(count, 'late')) ?? count
    for (const count of [501, 10_000]) expect(await app.smartGet('k', { tags: tags(500) }, adding(count))).toBe(count)
    expect(app.logs).toMatchObject([{ key: 'k', limit: 1000, msg: expect.stringContaining('too many tags') }])
    await app.smartGet('k', { tags: tags(500) }, adding(500))
    expect(await app.smartGet('k', unreachable)).toBe(500)
    await app.smartCache.invalidateTags(tags(5000, 'late').slice(499))
    expect(await app.smartGet('k', () => 'new')).toBe('new')
  })
})
