import { expect, onTestFinished, test, vi } from 'vitest'
import { resolvePolicy } from '../../src/cache/policy'
import { manualGenerator, onEachStore, stopClock, unreachable, waiting } from '../support/stores'
import { until } from '../support/until'

test('options override the defaults one by one, tags add up, and derived defaults follow the merged values', () => {
  const policy = resolvePolicy(
    { ttl: 5, generationTime: 10, jitter: 0.5, tags: ['a'] },
    { generationTime: 40, tags: ['b'] },
  )
  expect(policy).toMatchObject({ ttl: 5, jitter: 0.5, staleTtl: 80, staleIfError: 80, maxWait: 80, tags: ['a', 'b'] })
})

function loadDice(value) {
  const random = vi.spyOn(Math, 'random').mockReturnValue(value)
  onTestFinished(() => random.mockRestore())
}

onEachStore('the policy', (start) => {
  test('past staleTtl, callers wait for the new value', async () => {
    const advance = stopClock()
    const app = await start({ defaults: { ttl: 10, staleTtl: 5 } })
    await app.smartGet('k', () => 'old')
    advance(15_000)
    const slow = manualGenerator()
    const calls = [app.smartGet('k', slow), app.smartGet('k', slow)]
    await waiting(app, 1)
    ;(await slow.run(0)).open('new')
    expect(await Promise.all(calls)).toEqual(['new', 'new'])
  })

  test('maxWait refuses a waiter with a 503, and the generation goes on', async () => {
    const app = await start()
    const slow = manualGenerator()
    const holder = app.smartGet('k', slow)
    await expect(app.smartGet('k', { maxWait: '20ms' }, unreachable)).rejects.toMatchObject({
      code: 'FST_DOGPILE_WAIT_TIMEOUT',
      statusCode: 503,
      headers: { 'retry-after': '1' },
    })
    ;(await slow.run(0)).open('v')
    expect(await holder).toBe('v')
  })

  test('in the background, the regenerating caller gets the old value too', async () => {
    const advance = stopClock()
    const app = await start({ defaults: { ttl: 10, background: true } })
    await app.smartGet('k', () => 'old')
    advance(10_000)
    const slow = manualGenerator()
    expect([await app.smartGet('k', slow), await app.smartGet('k', slow)]).toEqual(['old', 'old'])
    ;(await slow.run(0)).open('new')
    await until(async () => (await app.smartGet('k', slow)) === 'new')
    expect(slow.runs).toHaveLength(1)
  })

  test('a failure in the background is logged, not thrown', async () => {
    const advance = stopClock()
    const app = await start({ defaults: { ttl: 10, background: true, staleIfError: 0 } })
    await app.smartGet('k', () => 'old')
    advance(10_000)
    expect(await app.smartGet('k', () => Promise.reject(new Error('down')))).toBe('old')
    expect(await until(() => app.logs[0])).toMatchObject({ key: 'k', err: { message: 'down' } })
  })

  test('earlyRefresh regenerates before expiry, the sooner the longer the last generation took', async () => {
    const advance = stopClock()
    loadDice(1 - 1 / Math.E)
    const app = await start({ defaults: { ttl: 100, earlyRefresh: true } })
    await app.smartGet('slow', () => advance(20_000) ?? 'first')
    await app.smartGet('quick', () => 'first')
    advance(79_000)
    expect(await app.smartGet('slow', unreachable)).toBe('first')
    advance(2000)
    expect(await app.smartGet('quick', unreachable)).toBe('first')
    expect(await app.smartGet('slow', { earlyRefresh: false }, unreachable)).toBe('first')
    expect(await app.smartGet('slow', () => 'second')).toBe('second')
    expect(app.smartCache.stats().generationErrors).toBe(0)
  })

  test('jitter takes a random part off the ttl', async () => {
    const advance = stopClock()
    loadDice(0.5)
    const app = await start({ defaults: { ttl: 100, jitter: 0.4 } })
    await app.smartGet('k', () => 'first')
    advance(79_999)
    expect(await app.smartGet('k', () => 'early')).toBe('first')
    advance(1)
    expect(await app.smartGet('k', () => 'second')).toBe('second')
  })

  test.each([
    ['skip()', 60, ({ skip }) => skip()],
    ['ttl: 0', 0, () => {}],
    ['setTtl(0)', 60, ({ setTtl }) => setTtl(0)],
  ])('%s shares a value with waiters and stores nothing', async (_, ttl, decide) => {
    const app = await start()
    let runs = 0
    const generate = (context) => decide(context) ?? ++runs
    const burst = () => Promise.all([app.smartGet('k', ttl, generate), app.smartGet('k', ttl, generate)])
    expect([await burst(), await burst()].flat()).toEqual([1, 1, 2, 2])
    await app.smartGet('k', 60, () => 'stored')
    expect(await app.smartGet('k', 60, unreachable)).toBe('stored')
  })

  test.for([
    ['spread', (context) => ({ ...context })],
    ['inherited from', (context) => Object.create(context)],
    ['wrapped in a Proxy', (context) => new Proxy(context, {})],
    ['frozen', (context) => Object.freeze(context)],
    ['merged as a plain object', (context) => Object.getPrototypeOf(context) === Object.prototype && { ...context }],
    [
      'copied by the descriptors of its names',
      (context) => Object.create(null, Object.fromEntries(Object.entries(Object.getOwnPropertyDescriptors(context)))),
    ],
  ])("a generator's context, and a load's, may be %s", async ([, wrap]) => {
    const app = await start()
    await app.smartGet('k', 60, () => 'old')
    const seen = await app.smartCache.refresh('k', 60, (context) => {
      const { previous, signal, addTags } = wrap(context)
      addTags('t')
      return [previous, signal.aborted]
    })
    const [loaded] = await app.smartGetMany(['a'], 60, (_keys, context) => {
      const { signal, contextOf } = wrap(context)
      return new Map([['a', signal instanceof AbortSignal && signal === contextOf('a').signal]])
    })
    await app.smartCache.invalidateTags('t')
    expect([seen, loaded, await app.smartCache.peek('k')]).toEqual([['old', false], true, undefined])
  })

  test('a generator sees the previous value, and can set its own ttl', async () => {
    const advance = stopClock()
    const app = await start()
    const count = ({ previous, setTtl }) => setTtl('5s') ?? (previous ?? 0) + 1
    expect(await app.smartGet('k', 1000, count)).toBe(1)
    advance(5000)
    expect(await app.smartGet('k', 1000, count)).toBe(2)
    await app.smartCache.delete('k')
    expect(await app.smartGet('k', 1000, count)).toBe(1)
  })
})
