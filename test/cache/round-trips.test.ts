import { describe, expect, test } from 'vitest'
import { between } from '../memcached/support/network'
import { startApp, stopClock, useMemcached } from '../support/stores'

const POLICY = { ttl: '1h', tags: ['shop'] }
const get = (app, key = 'k', generate = () => 'v') => app.smartGet(key, POLICY, generate)

/** Each way in, which reads the keys or the URL named after `name`, and how to make those stale. */
const WAYS = [
  ['a value', get, (app) => app.smartCache.delete('k', { soft: true })],
  ['a route', (app, name = 'k') => app.inject(`/${name}`), (app) => app.smartCache.purge('/k', { soft: true })],
  [
    'a batch',
    (app, name = 'k') =>
      app.smartGetMany(
        [1, 2, 3].map((id) => [name, id]),
        POLICY,
        (keys) => new Map(keys.map((key) => [key, 'v'])),
      ),
    (app) => app.smartCache.invalidateTags('shop', { soft: true }),
  ],
]

describe.each(['binary', 'text'])('round trips that a caller waits for, in the %s protocol', (protocol) => {
  const memcached = useMemcached(protocol)

  /** `app` is behind a relay that counts how often it sends after it was answered. `other` is another process. */
  async function setUp() {
    const advance = stopClock()
    const options = memcached.options()
    let [trips, wasAnswered] = [0, true]
    const relay = await between({ port: Number(options.servers.split(':')[1]) }, (socket, upstream) => {
      socket.on('data', () => {
        if (wasAnswered) trips++
        wasAnswered = false
      })
      upstream.on('data', () => (wasAnswered = true))
      socket.pipe(upstream).pipe(socket)
    })
    const [app, other] = [await startApp({ ...options, servers: relay.address }), await startApp(options)]
    for (const each of [app, other]) each.get('/*', { config: { cache: POLICY } }, async () => 'v')
    await get(app, 'first')

    async function tripsOf(act) {
      // What nobody waits for, such as the release of a lock, goes out ahead of this.
      await app.smartCache.peek('nothing')
      const before = trips
      await act()
      return trips - before
    }
    return { app, other, advance, tripsOf }
  }

  describe.each(WAYS)('for %s', (_, ask, makeStale) => {
    test('a miss takes 3, and so does a regeneration', async () => {
      const { app, tripsOf } = await setUp()
      expect(await tripsOf(() => ask(app))).toBe(3)
      await makeStale(app)
      const { generations } = app.smartCache.stats()
      expect(await tripsOf(() => ask(app))).toBe(3)
      expect(app.smartCache.stats().generations).toBeGreaterThan(generations)
    })

    test('a hit takes 1: the first in a process, a hot one, an idle one, and one after an unrelated delete', async () => {
      const { app, other, advance, tripsOf } = await setUp()
      await ask(other)
      const counts = [await tripsOf(() => ask(app)), await tripsOf(() => ask(app))]
      advance(10_000)
      counts.push(await tripsOf(() => ask(app)))
      await other.smartCache.delete('unrelated')
      counts.push(await tripsOf(() => ask(app)))
      expect(counts).toEqual([1, 1, 1, 1])
      expect(app.smartCache.stats().generations).toBe(1)
    })
  })

  test.each([
    ['a body in chunks', () => 'x'.repeat(20_000)],
    ['a tag that the caller does not name', ({ addTags }) => addTags('more') ?? 'v'],
  ])('a first hit on %s takes 2', async (_, generate) => {
    const { app, other, tripsOf } = await setUp()
    await get(other, 'k', generate)
    expect(await tripsOf(() => get(app))).toBe(2)
  })

  test('a generation that a delete has overtaken takes 4, and leaves no lock', async () => {
    const { app, other, tripsOf } = await setUp()
    const items = async () => Number(Object.values(await app.smartCache.client.serverStats())[0].curr_items)
    await other.smartCache.delete('k')
    const before = await items()
    expect(await tripsOf(() => get(app, 'k', () => other.smartCache.delete('k')))).toBe(4)
    await app.smartCache.peek('nothing')
    expect(await items()).toBeLessThanOrEqual(before)
  })

  test('delete, purge and clear take 1, and invalidateTags 2', async () => {
    const { app, tripsOf } = await setUp()
    await get(app)
    expect(await tripsOf(() => app.smartCache.delete('k'))).toBe(1)
    expect(await tripsOf(() => app.smartCache.invalidateTags('shop'))).toBe(2)
    expect(await tripsOf(() => app.smartCache.purge('/k'))).toBe(1)
    expect(await tripsOf(() => app.smartCache.clear())).toBe(1)
  })
})
