import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { canonicalKey } from '../../src/base/key'
import { Names } from '../../src/cache/format/names'
import { startApp, stopClock, unreachable, useMemcached } from '../support/stores'
import { until } from '../support/until'

describe('local copies', () => {
  const memcached = useMemcached()
  const large = 'x'.repeat(100_000)

  /** What the server counted while `work` ran. */
  async function costOf(app, work) {
    const read = async () => Object.values(await app.smartCache.client.serverStats())[0]
    const before = await read()
    await work()
    const after = await read()
    return { gets: after.cmd_get - before.cmd_get, bytes: after.bytes_written - before.bytes_written }
  }

  async function warm(options, keys = ['k']) {
    const app = await startApp(options)
    const getAll = () => Promise.all(keys.map((key) => app.smartGet(key, { ttl: 60, tags: ['a', 'b'] }, () => large)))
    await getAll()
    await getAll()
    return { app, getAll }
  }

  test('one small read vouches for all hits of a turn', async () => {
    stopClock()
    const { app, getAll } = await warm(memcached.options(), ['a', 'b', 'c', 'a'])
    expect((await costOf(app, getAll)).gets).toBe(1)
  })

  test('the full check does not move the body either', async () => {
    const advance = stopClock()
    const { app, getAll } = await warm(memcached.options())
    advance(1000)
    const { gets, bytes } = await costOf(app, getAll)
    expect(gets).toBeGreaterThan(1)
    expect(bytes).toBeLessThan(large.length / 4)
  })

  test.each(['1h', Infinity])('promise 7: with a ttl of %s, an eviction is noticed after 10 s', async (ttl) => {
    const advance = stopClock()
    const options = memcached.options()
    const [app, other] = [await startApp(options), await startApp(options)]
    const { client } = app.smartCache
    await app.smartGet('k', ttl, () => 'old')
    await client.delete(new Names(options.namespace).head(canonicalKey('k')))
    expect(await other.smartGet('k', ttl, () => 'new')).toBe('new')

    advance(9999)
    expect((await costOf(app, () => app.smartGet('k', ttl, unreachable))).gets).toBe(1)
    advance(1)
    expect(await app.smartGet('k', ttl, unreachable)).toBe('new')
  })

  test.each(['the same app', 'another app'])('a flush shows at once, if %s is first to ask', async (first) => {
    stopClock()
    const options = memcached.options()
    const [app, other] = [await startApp(options), await startApp(options)]
    await app.smartGet('k', '1h', () => 'old')
    await other.smartCache.client.flush()
    if (first === 'another app') await other.smartGet('k', '1h', () => 'new')
    expect(await app.smartGet('k', '1h', () => 'new')).toBe('new')
  })

  test("promise 6: a copy that has expired by the server's clock is not kept fresh by a slow one here", async () => {
    const advance = stopClock()
    const options = memcached.options()
    const [app, other] = [await startApp(options), await startApp({ ...options, local: false })]
    await app.smartGet('k', 2, () => 'old')
    await until(async () => !(await other.smartCache.peek('k')).fresh)
    // Each app knows the server's clock only to a second.
    const expiredAt = performance.now()
    await until(() => performance.now() > expiredAt + 1100)

    advance(1000)
    expect(await app.smartGet('k', 2, () => 'new')).toBe('new')
  })

  test.each([[false], [{ maxBytes: 50_000 }]])('with local: %o the body is fetched', async (local) => {
    const { app, getAll } = await warm(memcached.options({ local }))
    expect((await costOf(app, getAll)).bytes).toBeGreaterThan(large.length)
    expect(app.smartCache.stats().generations).toBe(1)
  })

  test.each([
    ['is no longer parsed', undefined, 0],
    ['is parsed each time, and keeps its copy, if there is no room for more', { maxBytes: 150_000 }, 1],
  ])('a hot value %s', async (_, local, parses) => {
    stopClock()
    const { app, getAll } = await warm(memcached.options({ local }), Array(5).fill('k'))
    const parse = vi.spyOn(JSON, 'parse')
    onTestFinished(() => parse.mockRestore())
    expect((await costOf(app, getAll)).gets).toBe(1)
    expect(parse).toHaveBeenCalledTimes(5 * parses)
  })

  test('a value that callers have waited for is parsed once for all', async () => {
    const app = await startApp(memcached.options())
    const parse = vi.spyOn(JSON, 'parse')
    onTestFinished(() => parse.mockRestore())
    const values = await Promise.all(Array.from({ length: 10 }, () => app.smartGet('k', 60, () => ({ large }))))
    expect(parse.mock.calls.filter(([text]) => text.length > large.length)).toHaveLength(1)
    expect([values, new Set(values).size]).toEqual([Array(10).fill({ large }), 10])
  })

  test("promise 3, invalidation wins: a copy is never behind another app's invalidation", async () => {
    stopClock()
    const options = memcached.options()
    const [one, other] = [await startApp(options), await startApp(options)]
    for (let round = 0; round < 20; round++) {
      await one.smartGet('k', { tags: ['t'] }, () => round)
      expect([await other.smartGet('k', unreachable), await other.smartGet('k', unreachable)]).toEqual([round, round])
      await (round % 2 ? one.smartCache.delete('k') : one.smartCache.invalidateTags('t'))
    }
  })

  test('a value that was refreshed early replaces fresh copies elsewhere', async () => {
    const advance = stopClock()
    const options = memcached.options({ defaults: { ttl: 60 } })
    const [one, other] = [await startApp(options), await startApp(options)]
    await one.smartGet('k', () => advance(1e12) ?? 'first')
    await other.smartGet('k', unreachable)
    await other.smartGet('k', unreachable)
    await one.smartGet('k', { earlyRefresh: true }, () => 'second')
    expect(await other.smartGet('k', unreachable)).toBe('second')
  })

  test('local.ttl skips the check for so long, and no longer', async () => {
    const advance = stopClock()
    const options = memcached.options()
    const { app, getAll } = await warm({ ...options, local: { ttl: 5 } })
    await (await startApp(options)).smartCache.delete('k')
    advance(4999)
    expect((await costOf(app, getAll)).gets).toBe(0)
    advance(1)
    expect(await app.smartGet('k', () => 'new')).toBe('new')
  })

  test('namespaces see nothing of each other', async () => {
    const [one, other] = [await startApp(memcached.options()), await startApp(memcached.options())]
    expect([await one.smartGet('k', () => 1), await other.smartGet('k', () => 2)]).toEqual([1, 2])
    await one.smartCache.clear()
    expect(await other.smartGet('k', unreachable)).toBe(2)
  })
})
