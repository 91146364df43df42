import { describe, expect, test } from 'vitest'
import { ownMemcacheds } from '../memcached/support/clients'
import { startApp, startApps } from './support/apps'
import { crowdOf } from './support/crowd'
import { serverLog } from './support/outages'
import { sourceOf } from './support/source'

const addressesOf = (servers) => servers.map(({ address }) => address)

/** Tagged values in chunks: entries that depend on as many items as any. */
const taggedCrowd = () => crowdOf(60, { ttl: '1h', tags: ['prices'] }, (key) => key.repeat(4000))

/** The keys that `app` has to generate, when it is asked for all. */
async function missesOf(app, crowd) {
  expect(await crowd.ask(app)).toEqual(crowd.values)
  return crowd.generated.splice(0)
}

describe('promise 5, an outage is no stampede', () => {
  test('one dead server of three costs only its own keys', async () => {
    const servers = await ownMemcacheds(3)
    const options = { servers: addressesOf(servers), local: false }
    const crowd = taggedCrowd()
    const lost = []

    for (const server of servers) {
      const app = await startApp(options)
      await missesOf(app, crowd)
      await server.stop()
      lost.push(...(await missesOf(app, crowd)))
      expect(serverLog(app)).toEqual([`down ${server.address}`])
      await server.start()
    }

    // Each key was lost with exactly one of the three.
    expect(lost.sort()).toEqual(crowd.keys.toSorted())
  })
})

describe('promise 3, invalidation wins', () => {
  test('a tag is invalidated on the servers that it reaches, and the error names the one that it missed', async () => {
    const servers = await ownMemcacheds(3)
    const [reader, editor] = await startApps(2, { servers: addressesOf(servers) })
    const crowd = taggedCrowd()
    await missesOf(reader, crowd)
    await servers[0].stop()
    const onDeadServer = await missesOf(editor, crowd)

    await expect(editor.smartCache.invalidateTags('prices')).rejects.toMatchObject({
      code: 'FST_DOGPILE_STORE_UNAVAILABLE',
      servers: [servers[0].address],
    })

    expect([...onDeadServer, ...(await missesOf(reader, crowd))].sort()).toEqual(crowd.keys.toSorted())
  })

  test('a key that moves with the server list leaves its local copy and its generation in flight behind', async () => {
    const [before, after] = addressesOf(await ownMemcacheds(2))
    const [reader, editor] = await startApps(2, { servers: before })
    const source = sourceOf('old')
    const read = (key) => reader.smartGet(key, '1h', source.load)
    await read('copied')
    const doomed = await source.holdLoadOf(() => read('in flight'))

    for (const app of [reader, editor]) app.smartCache.client.setServers(after)
    source.value = 'new'
    await Promise.all(['copied', 'in flight'].map((key) => editor.smartCache.delete(key)))
    await doomed.finish()

    expect([await read('copied'), await read('in flight')]).toEqual(['new', 'new'])
  })
})

describe('promise 1, once', () => {
  test('a server that joins costs one generation for each key that moves to it, and its leaving none', async () => {
    const all = addressesOf(await ownMemcacheds(3))
    const apps = await startApps(2, { servers: all.slice(0, 2) })
    const crowd = taggedCrowd()
    async function missesWith(servers) {
      for (const app of apps) app.smartCache.client.setServers(servers)
      return (await Promise.all(apps.map((app) => missesOf(app, crowd)))).flat()
    }
    expect(await missesWith(all.slice(0, 2))).toHaveLength(crowd.keys.length)

    const moved = await missesWith(all)

    expect(moved).toEqual([...new Set(moved)])
    expect(moved.length).toBeGreaterThan(0)
    expect(moved.length).toBeLessThan(crowd.keys.length * (2 / 3))
    expect(await missesWith(all.slice(0, 2))).toEqual([])
    expect(apps.flatMap(({ logs }) => logs)).toEqual([])
  })
})
