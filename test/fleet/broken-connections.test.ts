import { describe, expect, test } from 'vitest'
import { ownMemcached } from '../memcached/support/clients'
import { until } from '../support/until'
import { sharing, startApp, startApps, times } from './support/apps'
import { serverLog } from './support/outages'
import { startRelay } from './support/relay'

describe.each(['binary', 'text'])('over the %s protocol', (protocol) => {
  const client = { protocol }

  test('promise 5, an outage is no stampede: a freeze under steady traffic puts no value under a wrong key', async () => {
    const memcached = await ownMemcached()
    // Without local copies every answer comes off the wire, or from its own generator.
    const apps = await startApps(2, { servers: memcached.address, client, local: false })
    const valueFor = (key) => `${key};`.repeat(1 + ((key * 997) % 9000))
    const wrong = []
    let calls = 0
    let isOver = false
    const traffic = times(20, async (caller) => {
      while (!isOver) {
        const key = calls++ % 50
        if ((await apps[caller % 2].smartGet(key, '1h', () => valueFor(key))) !== valueFor(key)) wrong.push(key)
      }
    })
    const moreCalls = (from = calls) => until(() => calls > from + 300)

    try {
      await moreCalls()
      await memcached.freeze()
      await until(() => apps.every((app) => app.logs.length > 0))
      await moreCalls()
      await memcached.thaw()
      expect(await sharing(...apps)).toBeLessThan(5000)
      await moreCalls()
    } finally {
      isOver = true
      await traffic
    }

    expect(wrong).toEqual([])
    for (const app of apps) expect(serverLog(app)).toEqual([`down ${memcached.address}`, `back ${memcached.address}`])
  })

  describe.each([
    ['in its head', 10_000],
    ['in chunks', 1_200_000],
  ])('promise 7, a bad entry is a miss: a connection cut in the middle of a value kept %s', (_, bytes) => {
    const [first, second] = ['first', 'second'].map((word) => Buffer.alloc(bytes, word))
    const get = (app, value) => app.smartGet('file', '1h', () => value)

    async function setUp() {
      const memcached = await ownMemcached()
      const relay = await startRelay(memcached)
      const [direct, relayed] = await Promise.all(
        [memcached, relay].map(({ address }) => startApp({ servers: address, client })),
      )
      return { relay, direct, relayed }
    }

    test('as it is read costs no generation', async () => {
      const { relay, direct, relayed } = await setUp()
      await get(direct, first)

      relay.cut('replies', { after: bytes / 2 })

      expect(first.equals(await get(relayed, second))).toBe(true)
      expect(relay.cuts).toBe(1)
    })

    test('at every read gives the caller a whole value of its own', async () => {
      const { relay, direct, relayed } = await setUp()
      await get(direct, first)

      relay.cut('replies', { after: bytes / 4, always: true })

      expect(second.equals(await get(relayed, second))).toBe(true)
    })

    test('at every write leaves nothing of it for another app', async () => {
      const { relay, direct, relayed } = await setUp()

      relay.cut('commands', { after: bytes / 4, always: true })

      expect(first.equals(await relayed.smartGet('file', { leaseTime: 0.1 }, () => first))).toBe(true)
      expect(second.equals(await get(direct, second))).toBe(true)
    })
  })
})
