import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { systemRuntime } from '../../src/base/runtime'
import { clientFor, ownMemcached, ownMemcacheds } from '../memcached/support/clients'
import { localServer } from '../memcached/support/local-server'
import { freePort } from '../support/memcached'
import { manualGenerator, startApp as startPlainApp, stopClock, unreachable } from '../support/stores'
import { until } from '../support/until'
import { startApp, startApps } from './support/apps'
import { sourceOf } from './support/source'

const BRIEF = { timeout: '300ms', connectTimeout: '300ms' }
const deadAddress = async () => `127.0.0.1:${await freePort()}`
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
    const app = await startApp({ servers: await deadAddress(), maxGenerations: 1 })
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

  test('a delete from before discovery answered is repeated, though its process makes no other call', async () => {
    const { address, port } = await ownMemcached()
    const reader = await startApp({ servers: address })
    await reader.smartGet('k', () => 'old')
    let answer = 'END\r\n'
    const endpoint = await localServer((socket) => socket.on('data', () => socket.write(answer)))
    const worker = await startApp({ client: { ...BRIEF, discovery: { endpoint: endpoint.address, interval: 1 } } })
    await expect(worker.smartCache.delete('k')).rejects.toMatchObject({ code: 'FST_DOGPILE_STORE_UNAVAILABLE' })

    const list = `1\nnode.invalid|127.0.0.1|${port}\n`
    answer = `CONFIG cluster 0 ${list.length}\r\n${list}\r\nEND\r\n`

    await until(async () => (await reader.smartGet('k', () => 'new')) === 'new')
  })

  test('a delete that is on its way as its server gets another address is repeated there', async () => {
    const [[address], silent] = [await addresses(1), await localServer(() => {})]
    const [reader, writer] = [
      await startApp({ servers: address }),
      await startApp({ servers: silent.address, client: BRIEF }),
    ]
    await reader.smartGet('k', () => 'old')

    const deleting = writer.smartCache.delete('k').catch(({ code }) => code)
    await until(() => silent.sockets.length > 0)
    writer.smartCache.client.setServers(address)
    await writer.smartCache.peek('any call')
    expect(await deleting).toBe('FST_DOGPILE_STORE_UNAVAILABLE')

    await until(async () => (await reader.smartGet('k', () => 'new')) === 'new')
  })

  test.each([
    ['delete', (cache) => cache.delete('k')],
    ['invalidateTags', (cache) => cache.invalidateTags('t')],
    ['clear', (cache) => cache.clear()],
  ])('a %s that misses a replaced server applies to the copies read from the new one', async (_, invalidate) => {
    const [[address], silent] = [await addresses(1), await localServer(() => {})]
    const policy = { ttl: '1h', tags: ['t'] }
    await (await startApp({ servers: address })).smartGet('k', policy, () => 'old')
    const writer = await startApp({ servers: silent.address, client: { timeout: '10s' } })

    const invalidating = invalidate(writer.smartCache).catch(({ code }) => code)
    await until(() => silent.sockets.length > 0)
    writer.smartCache.client.setServers(address)
    expect(await writer.smartGet('k', policy, unreachable)).toBe('old')
    await silent.stop()
    expect(await invalidating).toBe('FST_DOGPILE_STORE_UNAVAILABLE')

    expect(await writer.smartGet('k', policy, () => 'new')).toBe('new')
  })
})

test('a delete after closing starts no timer, though the servers have changed', async () => {
  const client = clientFor({ servers: await deadAddress(), ...BRIEF })
  const app = await startPlainApp({ client })
  await app.smartCache.delete('k').catch(() => {})
  await app.close()
  client.setServers(await deadAddress())

  const after = vi.spyOn(systemRuntime, 'after')
  onTestFinished(() => after.mockRestore())
  await expect(app.smartCache.delete('k')).rejects.toMatchObject({ code: 'FST_DOGPILE_CLOSED' })
  expect(after).not.toHaveBeenCalled()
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
