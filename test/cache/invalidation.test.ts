import { describe, expect, test } from 'vitest'
import { fail, manualGenerator, onEachStore, stopClock, unreachable, waiting } from '../support/stores'

const policy = { ttl: 60, tags: ['t', 'u'] }
const ways = [
  ['delete', (app, options) => app.smartCache.delete(['k'], options)],
  ['invalidateTags', (app, options) => app.smartCache.invalidateTags(['other', 'u'], options)],
  ['clear', (app, options) => app.smartCache.clear(options)],
]

onEachStore('promise 3, invalidation wins', (start) => {
  describe.each(ways)('%s', (_, invalidate) => {
    test.each([0, 60])('removes the value, with local.ttl %i too', async (ttl) => {
      const app = await start(ttl ? { local: { ttl } } : {})
      await app.smartGet('k', policy, () => 'old')
      await app.smartGet('k', policy, unreachable)
      await invalidate(app)
      expect(await app.smartGet('k', policy, () => 'new')).toBe('new')
    })

    test('keeps later callers from a generation in flight, which is not stored', async () => {
      const app = await start()
      const slow = manualGenerator()
      const first = app.smartGet('k', policy, slow)
      const doomed = await slow.run(0)
      await invalidate(app)
      expect(await app.smartGet('k', policy, () => 'new')).toBe('new')
      doomed.open('old')
      expect([await first, await app.smartGet('k', policy, unreachable)]).toEqual(['old', 'new'])
    })

    test('voids a generation in flight when nobody calls meanwhile', async () => {
      const app = await start()
      await app.smartGet('k', policy, () => invalidate(app).then(() => 'old'))
      expect(await app.smartGet('k', policy, () => 'new')).toBe('new')
    })

    test('leaves nothing to stand in for a failure, even of a generation in flight', async () => {
      const advance = stopClock()
      const app = await start()
      await app.smartGet('k', policy, () => 'old')
      advance(60_000)
      const fail = () => Promise.reject(new Error('down'))
      await expect(app.smartGet('k', policy, () => invalidate(app).then(fail))).rejects.toThrow('down')
      await expect(app.smartGet('k', policy, fail)).rejects.toThrow('down')
    })

    test('soft: the old value is served while one caller regenerates', async () => {
      const app = await start()
      await app.smartGet('k', policy, () => 'old')
      await invalidate(app, { soft: true })
      const slow = manualGenerator()
      const holder = app.smartGet('k', policy, slow)
      const run = await slow.run(0)
      expect(await app.smartGet('k', policy, slow)).toBe('old')
      run.open('new')
      expect([await holder, await app.smartGet('k', policy, slow)]).toEqual(['new', 'new'])
    })

    test('soft: a generation in flight does not come out fresh', async () => {
      const app = await start()
      await app.smartGet('k', policy, () => invalidate(app, { soft: true }).then(() => 'old'))
      expect(await app.smartGet('k', policy, () => 'new')).toBe('new')
    })

    test('soft: the value moves on though every generation meets an invalidation', async () => {
      const app = await start()
      const count = ({ previous = 0 }) => invalidate(app, { soft: true }).then(() => previous + 1)
      for (const expected of [1, 2, 3]) expect(await app.smartGet('k', policy, count)).toBe(expected)
    })

    test('soft does not undo hard', async () => {
      const app = await start()
      await app.smartGet('k', policy, () => 'old')
      await invalidate(app)
      await invalidate(app, { soft: true })
      await expect(app.smartGet('k', policy, fail)).rejects.toThrow('It failed')
    })
  })

  test('other keys and tags are left alone', async () => {
    const app = await start()
    await app.smartGet('k', policy, () => 'v')
    await app.smartCache.delete('other')
    await app.smartCache.invalidateTags('k')
    await app.smartCache.invalidateTags([])
    await app.smartCache.purge('/t')
    expect(await app.smartGet('k', policy, () => 'again')).toBe('v')
  })

  test('a tag from addTags invalidates the value', async () => {
    const app = await start()
    await app.smartGet('k', ({ addTags }) => addTags('late') ?? 'old')
    await app.smartCache.invalidateTags('late')
    expect(await app.smartGet('k', () => 'new')).toBe('new')
  })

  test('a tag that is invalidated before the generator adds it still wins, among waiters too', async () => {
    const app = await start()
    const slow = manualGenerator()
    const first = app.smartGet('k', slow)
    const doomed = await slow.run(0)
    await app.smartCache.invalidateTags('late')
    const second = app.smartGet('k', () => 'new')
    await waiting(app, 1)
    doomed.context.addTags('late')
    doomed.open('old')
    expect([await first, await second]).toEqual(['old', 'new'])
  })

  test('invalidations of other tags do not keep a value with new tags from being stored', async () => {
    const app = await start()
    await app.smartGet('k', async ({ addTags }) => {
      await Promise.all(Array.from({ length: 100 }, (_, index) => app.smartCache.invalidateTags(`other${index}`)))
      addTags('never seen')
      return 'v'
    })
    expect(await app.smartGet('k', () => 'again')).toBe('v')
  })
})
