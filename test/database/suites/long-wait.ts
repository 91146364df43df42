import { expect, test } from 'vitest'
import { manualGenerator } from '../../support/stores'
import { until } from '../../support/until'

export function longWaitSuite(start, isShared) {
  test('a long wait is logged once for each name, with the key and what it waits for', async () => {
    const options = { maxGenerations: 1, namespace: 'long wait' }
    const [app, other, slow] = [await start(options), await start(options), manualGenerator()]
    app.get('/page', { config: { cache: { ttl: '1h' } } }, async () => 'page')
    const calls = [app.smartGet('held', slow)]
    await slow.run(0)
    const began = performance.now()
    for (let count = 0; count < 100; count++) calls.push(app.smartGet('held', { name: 'same' }, slow))
    calls.push(app.smartGet('queued', { name: 'next' }, () => 1))
    calls.push(app.inject('/page').then())
    if (isShared) calls.push(other.smartGet('held', slow))
    const lines = () => [...app.logs, ...other.logs].filter(({ msg }) => msg.includes('smartCache.transaction'))
    const expected = [
      ['held', 'a generation in this process'],
      ['queued', 'a slot of maxGenerations'],
      ['/page', 'a slot of maxGenerations'],
      ...(isShared ? [['held', 'a generation in another process']] : []),
    ]
    await until(() => lines().length > 0)
    expect(performance.now() - began).toBeGreaterThan(2500)
    await until(() => lines().length >= expected.length)
    slow.runs[0].open('done')
    await Promise.all(calls)
    expect(
      lines()
        .map(({ key, route, waitsFor }) => [key ?? route, waitsFor])
        .sort(),
    ).toEqual(expected.sort())
  })
}
