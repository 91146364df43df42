import { once } from 'node:events'
import { setTimeout as pause } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { startApp } from '../fleet/support/apps'
import { ownMemcached } from '../memcached/support/clients'
import { nat } from '../memcached/support/network'
import { until } from '../support/until'

const policy = { ttl: '1h', tags: ['tag'] }

async function setUp(client) {
  const memcached = await ownMemcached()
  const gateway = await nat(memcached)
  const other = await startApp({ servers: memcached.address })
  const app = await startApp({ servers: gateway.address, client: { timeout: '400ms', ...client } })
  await other.smartGet('key', policy, () => 'old')
  await app.smartGet('connect', 60, () => true)
  return { memcached, gateway, app, other }
}

describe.each(['drops', 'resets'])('a NAT that has forgotten the connection and %s it', (how) => {
  test.each([
    ['delete', undefined, (cache) => cache.delete('key')],
    ['invalidateTags', 'text', (cache) => cache.invalidateTags('tag')],
  ])('does not fail %s', async (_name, protocol, invalidate) => {
    const { gateway, app, other } = await setUp({ protocol })
    gateway.forget(how)
    await invalidate(app.smartCache)
    expect(await other.smartGet('key', policy, () => 'new')).toBe('new')
    expect(app.logs).toEqual([])
  })
})

test('after an idle second, a read is a hit as well, and a soft delete, which begins with one, resolves', async () => {
  const [reading, deleting] = await Promise.all([setUp(), setUp()])
  // Only time makes a connection idle.
  await pause(1100)
  for (const { gateway } of [reading, deleting]) gateway.forget('drops')
  const [value] = await Promise.all([
    reading.app.smartGet('key', policy, () => 'generated'),
    deleting.app.smartCache.delete('key', { soft: true }),
  ])
  expect(value).toBe('old')
  expect([...reading.app.logs, ...deleting.app.logs]).toEqual([])
})

test('a soft delete takes effect though its trip also carries writes that get no second try', async () => {
  const { gateway, app, other } = await setUp()
  let deleting
  // A lease this long is not renewed meanwhile, so the connection stays idle.
  await app.smartGetMany(['a', 'b', 'c', 'd'], { ttl: '1h', leaseTime: '1m' }, async (missing) => {
    await pause(1100)
    gateway.forget('drops')
    deleting = app.smartCache.delete('key', { soft: true })
    return new Map(missing.map((key) => [key, key]))
  })
  await deleting
  expect(await other.smartGet('key', policy, () => 'new')).toBe('new')
})

test('the second try takes a new connection, though the pool has another that was forgotten too', async () => {
  const { gateway, app, other } = await setUp({ pool: { min: 2 } })
  await until(() => gateway.sockets.length === 2)
  gateway.forget('drops')
  await app.smartCache.delete('key')
  expect(await other.smartGet('key', policy, () => 'new')).toBe('new')
  expect(app.logs).toEqual([])
})

test('an invalidation keeps its second try when the reply to an earlier read comes after it was sent', async () => {
  const { memcached, gateway, app, other } = await setUp({ timeout: '1s' })
  await memcached.freeze()
  const reading = app.smartCache.peek('missing')
  await once(gateway.sockets.at(-1), 'data')
  gateway.forget('drops')
  const deleting = app.smartCache.delete('key')
  // The silence then begins well after the delete's own time has.
  await pause(200)
  await memcached.thaw()
  await Promise.all([reading, deleting])
  expect(await other.smartGet('key', policy, () => 'new')).toBe('new')
  expect(app.logs).toEqual([])
})

test('there is one more try and no third, and none with retries: 0', async () => {
  const unavailable = { code: 'FST_DOGPILE_STORE_UNAVAILABLE' }
  const frozen = await setUp({ protocol: 'binary' })
  await frozen.memcached.freeze()
  await expect(frozen.app.smartCache.delete('key')).rejects.toMatchObject(unavailable)
  expect(frozen.gateway.sockets).toHaveLength(2)
  await frozen.memcached.stop()

  const strict = await setUp({ retries: 0 })
  strict.gateway.forget('drops')
  await expect(strict.app.smartCache.delete('key')).rejects.toMatchObject(unavailable)
})
