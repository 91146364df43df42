import { describe, expect, test } from 'vitest'
import { createCache } from '../../../src/create-cache'
import { runExample } from '../../docs/examples'
import { times } from '../../fleet/support/apps'
import { sourceOf } from '../../fleet/support/source'
import { between } from '../../memcached/support/network'
import { unreachable } from '../../support/stores'
import { until } from '../../support/until'
import { appFor } from './support/apps'
import { ownRedis, portOf, redisFor } from './support/servers'

const LARGE = 'x'.repeat(100_000)
const POLICY = { tags: ['prices'] }
const keysOf = async (server, pattern) => (await server.command('keys', pattern)).split('\n').filter(Boolean)
const holdsBodies = (server, count) => until(async () => (await keysOf(server, '*:c:*')).length === count)

const readValue = (app) => app.smartGet('price', POLICY, () => LARGE)
const readVersion = (app) => app.smartGet('price', { ...POLICY, version: 2 }, () => LARGE)
const readPage = async (app) => (await app.inject('/price')).body

describe('100 KB without a ttl are read and invalidated 300 times', () => {
  test.each([
    ['delete', 0, readValue, (cache) => cache.delete('price')],
    ['a soft delete', 1, readValue, (cache) => cache.delete('price', { soft: true })],
    ['delete, with a version', 1, readVersion, (cache) => cache.delete('price')],
    ['a tag', 1, readValue, (cache) => cache.invalidateTags('prices')],
    ['clear', 1, readValue, (cache) => cache.clear()],
    ['set', 1, readValue, (cache) => cache.set('price', LARGE)],
    ['set of another version', 0, readValue, (cache) => cache.set('price', 'small', { version: 3 })],
    ['purge', 1, readPage, (cache) => cache.purge('/price')],
  ])('%s leaves %d bodies', async (_, left, read, invalidate) => {
    const server = await ownRedis()
    const [reader, editor] = await times(2, () => appFor({ port: server.port }))
    reader.get('/price', { config: { cache: { ttl: Infinity } } }, async () => LARGE)

    for (let round = 0; round < 300; round++) {
      expect(await read(reader)).toBe(LARGE)
      await invalidate(editor.smartCache)
    }

    await holdsBodies(server, left)
    expect((await keysOf(server, '*')).length).toBeLessThan(30)
  })

  test("and the app's sessions are not evicted", async () => {
    const server = await ownRedis('maxmemory 8mb', 'maxmemory-policy volatile-lru')
    const redis = await redisFor({ port: server.port })
    await times(100, (index) => redis.set(`session:${index}`, 'data', 'EX', 3600))
    const app = await appFor({ port: server.port })
    for (let round = 0; round < 300; round++) await readValue(app).then(() => app.smartCache.delete('price'))
    expect(await keysOf(server, 'session:*')).toHaveLength(100)
  })
})

test("a worker's delete frees the body though it closes at once, and all that is left of the key expires", async () => {
  const server = await ownRedis()
  await readValue(await appFor({ port: server.port }))
  const redis = await redisFor({ port: server.port })
  const worker = await createCache({ redis })

  await worker.smartCache.delete('price')
  await worker.close()
  redis.disconnect()

  const [list, ...others] = await keysOf(server, '*:[bch]:*')
  expect(others).toEqual([])
  expect(Number(await server.command('ttl', list))).toBeGreaterThan(0)
})

test('an invalidated body goes as its key is asked for again, though the new value is small', async () => {
  const server = await ownRedis()
  const app = await appFor({ port: server.port })
  await readValue(app)
  await app.smartCache.invalidateTags('prices')
  await app.smartGet('price', POLICY, () => 'small')
  await holdsBodies(server, 0)
})

test('a generation that a delete has overtaken leaves no body', async () => {
  const server = await ownRedis()
  const app = await appFor({ port: server.port })
  const source = sourceOf(LARGE)
  const doomed = await source.holdLoadOf(() => app.smartGet('price', POLICY, source.load))
  await app.smartCache.delete('price')
  await doomed.finish()
  await holdsBodies(server, 0)
})

test('the body of a writer that was cut off before its head goes with the next write', async () => {
  const server = await ownRedis()
  const { address } = await between(server, (client, upstream) => {
    let isCut = false
    upstream.pipe(client)
    client.on('data', (bytes) => {
      isCut ||= bytes.includes('"stored"')
      if (!isCut) upstream.write(bytes)
    })
  })
  await readValue(await appFor({ port: portOf(address), timeout: 500 }))
  const [orphan] = await keysOf(server, '*:c:*')
  expect(orphan).toBeDefined()

  await (await appFor({ port: server.port })).smartCache.set('price', LARGE)

  await holdsBodies(server, 1)
  expect(await keysOf(server, '*:c:*')).not.toContain(orphan)
})

test.each(['', 'shop:'])(
  'the recipe in the manual removes leaked bodies alone, with the prefix "%s"',
  async (prefix) => {
    const server = await ownRedis()
    const redis = await redisFor({ port: server.port })
    const start = () => appFor({ port: server.port, options: { keyPrefix: prefix } })
    const [app, value] = [await start(), 'x'.repeat(600_000)]
    await redis.set(`${prefix}dp:c:of-another-app`, 'kept')
    // As the last release deletes an entry that it wrote.
    await app.smartGet('leaked', () => value)
    await redis.del(await keysOf(server, '*:[hb]:*'))
    await app.smartGet('live', () => value)

    const timers = { 'node:timers/promises': { setTimeout: async () => {} } }
    const { deleteOrphanedBodies } = await runExample(
      'docs/reference/redis.md',
      'Bodies that were left behind',
      {},
      timers,
    )
    await deleteOrphanedBodies(redis, prefix)

    expect(await keysOf(server, '*:c:*{0}')).toHaveLength(2)
    expect(await (await start()).smartGet('live', unreachable)).toBe(value)
    expect(await redis.get(`${prefix}dp:c:of-another-app`)).toBe('kept')
  },
)
