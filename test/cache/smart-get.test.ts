import { randomBytes } from 'node:crypto'
import { expect, test, vi } from 'vitest'
import { manualGenerator, onEachStore, stopClock, unreachable, waiting } from '../support/stores'
import { until } from '../support/until'

onEachStore('smartGet', (start) => {
  test('promise 1, once: callers of a cold key wait for one generation', async () => {
    const app = await start()
    const slow = manualGenerator()
    const calls = Array.from({ length: 100 }, () => app.smartGet('k', 60, slow))
    await waiting(app, 99)
    ;(await slow.run(0)).open('v')
    expect(new Set(await Promise.all(calls))).toEqual(new Set(['v']))
    expect(slow.runs).toHaveLength(1)
  })

  test('promise 1, once: others get the old value at once while one caller regenerates', async () => {
    const advance = stopClock()
    const app = await start()
    await app.smartGet('k', 60, () => 'old')
    advance(60_000)
    const slow = manualGenerator()
    const holder = app.smartGet('k', 60, slow)
    const run = await slow.run(0)
    expect(await app.smartGet('k', 60, () => 'its own')).toBe('old')
    run.open('new')
    expect([await holder, await app.smartGet('k', 60, () => 'again')]).toEqual(['new', 'new'])
  })

  test('promise 2, no stuck lock: one waiter takes over from a generator that never returns', async () => {
    const app = await start()
    const slow = manualGenerator()
    app.smartGet('k', { generationTime: 0.3 }, slow)
    const stuck = await slow.run(0)
    const waiters = Array.from({ length: 5 }, () => app.smartGet('k', slow))
    ;(await slow.run(1)).open('second')
    expect(await Promise.all(waiters)).toEqual(Array(5).fill('second'))
    expect(stuck.context.signal.reason.code).toBe('FST_DOGPILE_GENERATION_TIMEOUT')
    expect(app.smartCache.stats()).toMatchObject({ takeovers: 1, generations: 1 })
  })

  test('promise 2, no stuck lock: a holder that was taken over does not replace the newer value', async () => {
    const app = await start()
    const slow = manualGenerator()
    const first = app.smartGet('k', { generationTime: 0.05 }, slow)
    const late = await slow.run(0)
    expect(await app.smartGet('k', () => 'newer')).toBe('newer')
    late.open('older')
    expect([await first, await app.smartGet('k', unreachable)]).toEqual(['older', 'newer'])
  })

  test('promise 2, no stuck lock: a generator that outlasts generationTime is still stored', async () => {
    const app = await start()
    const late = ({ signal }) => until(() => signal.aborted).then(() => 'late')
    await app.smartGet('k', { generationTime: 0.02 }, late)
    expect(await app.smartGet('k', unreachable)).toBe('late')
  })

  test('a value is fresh for ttl from the end of its generation', async () => {
    const advance = stopClock()
    const app = await start()
    await app.smartGet('k', 10, () => advance(30_000) ?? 'first')
    advance(9999)
    expect(await app.smartGet('k', 10, () => 'early')).toBe('first')
    advance(1)
    expect(await app.smartGet('k', 10, () => 'second')).toBe('second')
  })

  test.each([
    [0.2, 200],
    ['90d', 90 * 86_400_000],
    ['50 years', 50 * 31_557_600_000],
  ])('ttl %s is a hit until then and stale after', async (ttl, milliseconds) => {
    const advance = stopClock()
    const app = await start()
    await app.smartGet('k', ttl, () => 'first')
    advance(milliseconds - 1)
    expect(await app.smartGet('k', ttl, () => 'early')).toBe('first')
    advance(1)
    expect(await app.smartGet('k', ttl, () => 'second')).toBe('second')
  })

  test('without a ttl a value stays fresh', async () => {
    const advance = stopClock()
    const app = await start()
    await app.smartGet('k', () => 'v')
    advance(1e13)
    expect(await app.smartGet('k', unreachable)).toBe('v')
  })

  test('keys of any characters and length each have their own value', async () => {
    const app = await start()
    const long = 'x'.repeat(999)
    const keys = [
      'a b',
      'a\r\nflush_all\r\n',
      '🐶',
      '\ud800',
      '\ud801',
      '',
      `${long}1`,
      `${long}2`,
      ['a:b', 'c'],
      ['a', 'b:c'],
    ]
    await Promise.all(keys.map((key, index) => app.smartGet(key, () => index)))
    expect(await Promise.all(keys.map((key) => app.smartGet(key, unreachable)))).toEqual(keys.map((_, index) => index))
    expect(app.smartCache.stats().storeErrors).toBe(0)
  })

  test.each([0, '', false, null, undefined])('%o is a value like any other', async (value) => {
    const app = await start()
    await app.smartGet('k', () => value)
    expect(await app.smartGet('k', unreachable)).toBe(value)
  })

  test('every caller gets the stored form, and may change it', async () => {
    const app = await start()
    class Point {
      list = [1]
      bytes = Buffer.from('a')
    }
    const made = new Point()
    const [own, waited] = await Promise.all([app.smartGet('k', () => made), app.smartGet('k', unreachable)])
    expect(own).not.toBeInstanceOf(Point)
    for (const value of [made, own]) value.list.push(value.bytes.fill(0))
    const expected = { list: [1], bytes: Buffer.from('a') }
    expect([waited, await app.smartGet('k', unreachable)]).toEqual([expected, expected])
  })

  test('a 5 MB value is stored', async () => {
    const app = await start()
    const value = randomBytes(5 << 20)
    await app.smartGet('k', () => value)
    expect(value.equals(await app.smartGet('k', unreachable))).toBe(true)
  })

  test('a value past maxValueBytes is returned, not stored, and logged', async () => {
    const app = await start({ maxValueBytes: 1000 })
    const generate = vi.fn(() => 'x'.repeat(2000))
    expect(await Promise.all([app.smartGet('k', generate), app.smartGet('k', generate)])).toEqual(
      Array(2).fill('x'.repeat(2000)),
    )
    expect(await app.smartGet('k', generate)).toHaveLength(2000)
    expect(generate).toHaveBeenCalledTimes(2)
    expect(app.logs[0]).toMatchObject({ key: 'k', maxValueBytes: 1000 })
  })

  test('a generator may call smartGet for another key', async () => {
    const app = await start()
    expect(await app.smartGet('outer', async () => (await app.smartGet('inner', () => 1)) + 1)).toBe(2)
    expect(await app.smartGet('inner', unreachable)).toBe(1)
  })

  test('closing aborts generations, and refuses waiters and later calls', async () => {
    const app = await start()
    const slow = manualGenerator()
    const holder = app.smartGet('k', slow)
    const waiter = app.smartGet('k', slow).catch((error) => error.code)
    const run = await slow.run(0)
    await app.close()
    expect([await waiter, run.context.signal.reason.code]).toEqual(['FST_DOGPILE_CLOSED', 'FST_DOGPILE_CLOSED'])
    await expect(app.smartGet('other', unreachable)).rejects.toMatchObject({ code: 'FST_DOGPILE_CLOSED' })
    await expect(app.smartCache.clear()).rejects.toMatchObject({ code: 'FST_DOGPILE_CLOSED' })
    run.open('finished anyway')
    expect(await holder).toBe('finished anyway')
  })
})
