import { expect, onTestFinished, test, vi } from 'vitest'
import { Names, tagIdOf } from '../../src/cache/format/names'
import { Lock } from '../../src/cache/protocol/lock'
import { createCache } from '../../src/create-cache'
import { ownMemcached } from '../memcached/support/clients'
import { livesOfKeys } from '../support/dump'
import { startApp, stopClock, unreachable } from '../support/stores'
import { times } from '../support/times'

const names = new Names('dogpile')

async function setUp(options) {
  const memcached = await ownMemcached()
  const start = () => startApp({ servers: memcached.address, client: { timeout: '10s' }, ...options })
  return { start, app: await start(), lives: () => livesOfKeys(memcached) }
}

test('of 1,000 URLs with a ttl, nothing is kept for good but three items of the namespace', async () => {
  const { app, lives } = await setUp()
  app.get('/*', { config: { cache: { ttl: 1, tags: ({ url }) => [url] } } }, async (_, reply) =>
    reply.cacheTags('added').send('v'),
  )
  await times(1000, (index) => app.inject(`/${index}`))
  const kept = await lives()
  expect(kept.size).toBeGreaterThan(3000)
  expect([...kept.keys()].filter((key) => kept.get(key) < 0).sort()).toEqual([
    names.changeLog,
    names.sequence,
    names.tag('all'),
  ])
})

test('a tag is kept for as long as its longest-lived entry, whichever came last', async () => {
  const { app, lives } = await setUp()
  const lifeAfter = async (key, ttl) => {
    await app.smartGet(key, { ttl, tags: ['t'] }, () => 'v')
    await app.smartCache.peek(key)
    return (await lives()).get(names.tag(tagIdOf('t')))
  }
  const WEEK = 7 * 86_400
  expect(await lifeAfter('brief', 1)).toBeLessThan(86_400)
  expect(await lifeAfter('long', WEEK)).toBeGreaterThan(WEEK)
  expect(await lifeAfter('brief again', 1)).toBeGreaterThan(WEEK)
  expect(await lifeAfter('endless', undefined)).toBe(-1)
  expect(await app.smartGet('brief again', unreachable)).toBe('v')
})

test('a tag is kept for a longer-lived entry though the app closes right after storing that', async () => {
  const { app, lives } = await setUp()
  await app.smartGet('brief', { ttl: 1, tags: ['t'] }, () => 'v')
  await app.smartGet('endless', { tags: ['t'] }, () => 'v')
  await app.close()
  expect((await lives()).get(names.tag(tagIdOf('t')))).toBe(-1)
})

test('the change log stays short, and a process that fell behind it serves nothing invalidated', async () => {
  stopClock()
  const { app, start } = await setUp()
  const writer = await start()
  for (const key of ['deleted', 'kept']) await app.smartGet(key, () => 'old')
  await writer.smartCache.delete('deleted')
  for (let index = 0; index < 1500; index++) await writer.smartCache.delete(index)

  expect((await app.smartCache.client.get(names.changeLog)).value.length).toBeLessThan(4096)
  expect([await app.smartGet('deleted', () => 'new'), await app.smartGet('kept', unreachable)]).toEqual(['new', 'old'])
})

test('keys that are seen once do not push hot copies out', async () => {
  stopClock()
  const { app } = await setUp({ local: { maxBytes: 100_000 } })
  const hot = () => times(10, (index) => app.smartGet(['hot', index], '1h', () => 'v'))
  const gets = async () => Number(Object.values(await app.smartCache.client.serverStats())[0].cmd_get)
  await hot()
  await times(500, (index) => app.smartGet(['once', index], '1h', () => 'v'))

  await app.smartCache.peek('nothing')
  const before = await gets()
  await hot()
  expect((await gets()) - before).toBe(1)
})

test('a call whose first read is answered as the cache closes takes no lock, which it could not let go', async () => {
  const cache = await createCache({ servers: 'memory' })
  const add = vi.spyOn(Lock.prototype, 'add')
  onTestFinished(() => add.mockRestore())
  const call = cache.smartGet('k', () => 'generated').catch(({ code }) => code)
  await cache.close()
  expect([await call, add.mock.calls.length]).toEqual(['FST_DOGPILE_CLOSED', 0])
})
