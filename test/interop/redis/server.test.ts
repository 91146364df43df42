import { randomBytes } from 'node:crypto'
import fastifyRedis from '@fastify/redis'
import Fastify from 'fastify'
import { describe, expect, test } from 'vitest'
import { caughtUp } from '../../../scripts/redis/server.mjs'
import dogpile from '../../../src/plugin'
import { Operations } from '../../../src/store/operation'
import { sharing, times } from '../../fleet/support/apps'
import { crowdOf } from '../../fleet/support/crowd'
import { expectOneGenerationPerKey, serverLog } from '../../fleet/support/outages'
import { sourceOf } from '../../fleet/support/source'
import { WAYS } from '../../fleet/support/ways'
import { bytes, read, shardOf } from '../../store/suite'
import { CLIENTS } from '../../support/redis-clients.mjs'
import { unreachable } from '../../support/stores'
import { until } from '../../support/until'
import { appFor, appsFor } from './support/apps'
import { floodOf, MAXMEMORY } from './support/flood'
import { figureOf, ownRedis, PATIENCE, redisFor, storeFor } from './support/servers'

const VALUE_WAYS = WAYS.filter(({ name }) => name !== 'purge')
const keysOf = async (server) => (await server.command('keys', '*')).split('\n')

describe("the user's client", () => {
  test('may be app.redis of @fastify/redis, which is still open as the locks are let go', async () => {
    const { port } = await ownRedis()
    const app = Fastify()
    await app.register(fastifyRedis, { host: '127.0.0.1', port, commandTimeout: PATIENCE })
    await app.register(dogpile, { redis: app.redis, defaults: { leaseTime: '1h' } })
    const other = await appFor({ port })
    const source = sourceOf('value')
    await source.holdLoadOf(() => app.smartGet('report', '1h', source.load).catch(() => {}))

    await app.close()

    expect(await other.smartGet('report', '1h', () => 'taken over')).toBe('taken over')
  })

  test.each(CLIENTS)('of %s stays open when the app closes', async (client) => {
    const redis = await redisFor({ client, port: (await ownRedis()).port })
    const app = await Fastify().register(dogpile, { redis })
    await app.smartGet('report', '1h', () => 'value')
    await app.close()
    expect(await redis.ping()).toBe('PONG')
  })

  test('may be a pool of node-redis, whose calls pass each other', async () => {
    const app = await appFor({ client: 'node-redis', topology: 'pool', port: (await ownRedis()).port })
    await times(20, async (caller) => {
      for (let key = 0; key < 20; key++) await app.smartGet([caller, key], '1h', () => key)
    })
    expect(app.smartCache.stats()).toMatchObject({ generations: 400, storeErrors: 0 })
  })

  test('puts its keyPrefix on every key, and all clients with that prefix share', async () => {
    const server = await ownRedis()
    const apps = await appsFor({ port: server.port, options: { keyPrefix: 'shop:' } })
    const crowd = crowdOf(10, { ttl: '1h', tags: ['prices'] })

    for (const app of apps) expect(await crowd.ask(app)).toEqual(crowd.values)

    expect(crowd.generated).toHaveLength(10)
    expect((await keysOf(server)).filter((key) => !key.startsWith('shop:dp:'))).toEqual([])
  })

  test('has its errors logged without the values that they carry', async () => {
    const server = await ownRedis()
    const app = await appFor({ port: server.port })
    const generate = () => server.command('acl', 'setuser', 'default', '-evalsha').then(() => 'secret')
    await app.smartGet('report', '1h', generate)
    expect(Object.keys(app.logs[0].err).sort()).toEqual(['message', 'stack', 'type'])
  })
})

describe('scripts', () => {
  test.each(CLIENTS)('that are flushed cost %s neither an error nor an entry', async (client) => {
    const server = await ownRedis()
    const app = await appFor({ client, port: server.port }, { local: false })
    await app.smartGet('report', '1h', () => 'value')
    await server.command('script', 'flush')
    expect(await app.smartGet('report', '1h', unreachable)).toBe('value')
    expect(app.logs).toEqual([])
  })

  test('take a trip of any length and size, in its order', async () => {
    const [shard] = (await storeFor({ port: (await ownRedis()).port })).shards
    const trip = []
    const gather = new Operations((operation) => trip.push(operation))
    const large = Array.from({ length: 50 }, () => randomBytes(400_000))
    for (const [index, value] of large.entries()) gather.set(`large${index}`, value, 0)
    const reads = large.map((_, index) => gather.get(`large${index}`))
    const counts = Array.from({ length: 10_000 }, () => gather.increment('count', 1n))

    await shard.send(trip)

    expect(reads.every(({ result }, index) => result.value.equals(large[index]))).toBe(true)
    expect(counts.map(({ result }) => Number(result))).toEqual(counts.map((_, index) => index + 1))
  })

  test('give an item a new token with each append and increment, and keep its flags and expiry', async () => {
    const server = await ownRedis()
    const shard = shardOf(await storeFor({ port: server.port }))
    await shard.writeOver('key', undefined, bytes('9'), 1000, 7)
    for (const change of [() => shard.append('key', bytes('9')), () => shard.increment('key')]) {
      const before = await shard.get('key')
      await change()
      expect(await shard.writeOver('key', before, bytes('late'), 0)).toBe(false)
    }
    expect(await shard.get('key')).toMatchObject({ value: bytes('100'), flags: 7 })
    expect(Number(await server.command('ttl', 'key{0}'))).toBeGreaterThan(900)
  })

  test.each([
    ['a string', ['set', 'key{0}', 'something that another app wrote']],
    ['a list', ['rpush', 'key{0}', 'element']],
  ])('take %s under one of their keys for no item', async (_, words) => {
    const server = await ownRedis()
    const shard = shardOf(await storeFor({ port: server.port }))
    await server.command(...words)
    expect(await shard.get('key')).toBeUndefined()
    expect(await shard.append('key', bytes('x'))).toBe(false)
    expect(await shard.writeOver('key', undefined, bytes('ours'), 0)).toBe(true)
    expect(await read(shard, 'key')).toBe('ours')
  })
})

describe('promise 3, invalidation wins', () => {
  test.each(VALUE_WAYS)('$name is not undone by a restart from an older snapshot', async (way) => {
    const server = await ownRedis()
    const source = sourceOf('old')
    const editor = await appFor({ port: server.port })
    await way.read(editor, source)
    await server.command('save')
    source.value = 'new'
    await way.invalidate(editor.smartCache)

    await server.stop()
    await server.start()

    const reader = await appFor({ port: server.port })
    await until(async () => (await keysOf(server)).some((key) => key.includes(':h:')))
    expect(await way.read(reader, source)).toBe('new')
    expect(reader.logs).toEqual([])
  })

  test('on a full server that may not evict, a delete costs other keys nothing, and the change log stays short', async () => {
    const server = await ownRedis(`maxmemory ${MAXMEMORY}`)
    const [app, writer] = await appsFor({ port: server.port })
    await app.smartGet('creates the change log', () => 'v')
    await floodOf({ port: server.port }).pour()
    const generated = []
    for (let round = 0; round < 1200; round++) {
      for (let key = 0; round % 24 === 0 && key < 20; key++) await app.smartGet(key, '1h', () => generated.push(key))
      await writer.smartCache.delete(round === 600 ? 7 : ['unrelated', round])
    }
    expect(generated).toEqual([...Array(20).keys(), 7])
  })

  test.each(VALUE_WAYS)('$name works on a full server that may not evict', async (way) => {
    const server = await ownRedis(`maxmemory ${MAXMEMORY}`)
    const source = sourceOf('old')
    const apps = await appsFor({ port: server.port })
    const readAll = () => Promise.all(apps.map((app) => way.read(app, source)))
    await readAll()
    await floodOf({ port: server.port }).pour()

    // The second meets copies that each app has made for itself.
    for (const value of ['new', 'newer']) {
      source.value = value
      await way.invalidate(apps[0].smartCache)
      expect(await readAll()).toEqual([value, value, value])
    }
    for (const app of apps) expect(serverLog(app)).toEqual(['refuses Redis'])
  })
})

describe('maxmemory', () => {
  test('is not passed by writes that share a trip with a delete', async () => {
    const [shard] = (await storeFor({ port: (await ownRedis('maxmemory 1')).port })).shards
    const trip = []
    const gather = new Operations((operation) => trip.push(operation))
    gather.delete('one')
    gather.set('other', bytes('value'), 0)
    await shard.send(trip)
    expect(trip.map(({ error }) => error?.reason)).toEqual([undefined, 'refused'])
  })

  test.each(['volatile-lru', 'volatile-ttl'])('with %s finds all but three keys fit to evict', async (policy) => {
    const server = await ownRedis(`maxmemory ${MAXMEMORY}`, `maxmemory-policy ${policy}`)
    const apps = await appsFor({ port: server.port })
    const valueFor = (key) => `${key};`.repeat(5000)

    for (let key = 0; key < 400; key++) {
      const get = (app) => app.smartGet(key, { ttl: '1h', tags: [`tag${key}`] }, () => valueFor(key))
      expect(await get(apps[key % 3])).toBe(valueFor(key))
    }

    expect(await figureOf([server], 'evicted_keys')).toBeGreaterThan(0)
    const [, keys, expiring] = /keys=(\d+),expires=(\d+)/.exec(await server.command('info', 'keyspace'))
    expect(keys - expiring).toBe(3)
    await sharing(apps[0], apps[1])
  })
})

describe('a set-up that cannot work', () => {
  test('a replica is not read from, but counts as down until it is a master', async () => {
    const master = await ownRedis()
    const replica = await ownRedis(`replicaof 127.0.0.1 ${master.port}`)
    await caughtUp(master, replica)
    const apps = await appsFor({ port: replica.port })
    for (const app of apps) await expectOneGenerationPerKey(app)
    await until(async () => (await figureOf([replica], 'total_error_replies')) > 15)

    await replica.command('replicaof', 'no', 'one')

    await Promise.all([sharing(apps[0], apps[1]), sharing(apps[2], apps[1])])
    for (const app of apps) expect(serverLog(app)).toEqual(['down Redis', 'back Redis'])
  })
})
