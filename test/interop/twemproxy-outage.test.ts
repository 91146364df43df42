import { describe, expect, test } from 'vitest'
import { sharing, startApps } from '../fleet/support/apps'
import { FROZEN, KILLED, serverLog } from '../fleet/support/outages'
import { keysUpTo, ownMemcacheds } from '../memcached/support/clients'
import { until } from '../support/until'
import { startTwemproxy } from './support/programs'

// The change log lies on one backend, and matters to every key: so each of the three fails in turn.
describe.each([0, 1, 2])('promise 5, an outage is no stampede: backend %i of three behind twemproxy', (index) => {
  test.each([
    ['frozen', FROZEN, undefined],
    ['frozen, and twemproxy has a timeout', FROZEN, 200],
    ['killed', KILLED, undefined],
  ])('%s', async (_name, outage, proxyTimeout) => {
    const backends = await ownMemcacheds(3)
    // Named by their place, so that a key has the same backend in every run.
    const named = backends.map(({ address }, index) => ({ address, label: `backend${index}` }))
    const servers = await startTwemproxy(named, proxyTimeout)
    const apps = await startApps(2, { servers, client: { timeout: '500ms' } })
    await sharing(...apps)
    await outage.begin(backends[index])

    const keys = keysUpTo(30)
    const generated = apps.map(() => [])
    const ask = (app, at) => keys.map((key) => app.smartGet(key, '1h', () => generated[at].push(key) && key))
    // Long enough for several probes, each of which could take the proxy for back.
    const end = performance.now() + 4000
    await until(async () => {
      expect(await Promise.all(apps.flatMap(ask))).toEqual([...keys, ...keys])
      return performance.now() > end
    })

    for (const each of generated) expect(each).toEqual([...new Set(each)])
    const expected = outage === FROZEN ? `down ${servers}` : `refuses ${servers}`
    for (const app of apps) expect(serverLog(app)).toEqual([expected])
    await outage.end(backends[index])
    expect(await sharing(...apps)).toBeLessThan(5000)
  })
})
