import { describe, expect, test } from 'vitest'
import { ownMemcacheds } from '../memcached/support/clients'
import { freePort } from '../support/memcached'
import { manualGenerator, stopClock, unreachable } from '../support/stores'
import { until } from '../support/until'
import { startApp, startApps } from './support/apps'
import { sourceOf } from './support/source'

const addresses = async (count) => (await ownMemcacheds(count)).map(({ address }) => address)

/** Takes the app's one slot, and queues `ask` behind it. What it returns frees the slot, and gives the answer. */
async function queue(app, ask) {
  const source = sourceOf('other')
  const blocking = await source.holdLoadOf(() => app.smartGet('other', source.load))
  const answer = ask()
  await until(() => app.smartCache.stats().queued === 1)
  return () => blocking.finish().then(() => answer)
}

describe('promise 3, invalidation wins, as the server list changes', () => {
  test('generations that were under way as a server joined are not served after a delete', async () => {
    stopClock()
    const [first, second] = await addresses(2)
    const app = await startApp({ servers: first })
    const keys = Array.from({ length: 40 }, (_, index) => index)
    const slow = manualGenerator()
    const calls = keys.map((key) => app.smartGet(key, slow))
    await slow.run(keys.length - 1)

    app.smartCache.client.setServers([first, second])
    await Promise.all(keys.map((key) => app.smartCache.delete(key)))
    for (const run of slow.runs) run.open('old')
    await Promise.all(calls)

    expect(await Promise.all(keys.map((key) => app.smartGet(key, () => 'new')))).not.toContain('old')
  })

  test('what a caller generates who queued while a dead server was replaced can be invalidated', async () => {
    const [address] = await addresses(1)
    const app = await startApp({ servers: `127.0.0.1:${await freePort()}`, maxGenerations: 1 })
    const admit = await queue(app, () => app.smartGet('k', () => 'old'))

    app.smartCache.client.setServers(address)
    await app.smartCache.peek('any call')
    await admit()
    await app.smartCache.delete('k')

    expect(await app.smartGet('k', () => 'new')).toBe('new')
  })

  test("a set that is under way takes the old value from the key's new server", async () => {
    const [before, after] = await addresses(2)
    const [writer, reader] = [await startApp({ servers: before }), await startApp({ servers: after })]
    await reader.smartGet('k', () => 'old')

    const setting = writer.smartCache.set('k', 'new')
    writer.smartCache.client.setServers([after])
    await setting

    expect(await reader.smartGet('k', () => 'new')).toBe('new')
  })
})

test('promise 1, once: a queued caller whose key has moved looks on its new server', async () => {
  const [before, after] = await addresses(2)
  const apps = await startApps(2, { servers: before, maxGenerations: 1 })
  const admit = await queue(apps[0], () => apps[0].smartGet('k', unreachable))

  for (const app of apps) app.smartCache.client.setServers(after)
  await apps[0].smartCache.peek('any call')
  await apps[1].smartGet('k', () => 'shared')

  expect(await admit()).toBe('shared')
})
