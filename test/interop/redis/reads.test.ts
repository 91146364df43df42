import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { startCluster } from '../../../scripts/redis/cluster.mjs'
import { caughtUp } from '../../../scripts/redis/server.mjs'
import { real } from '../../../src/base/runtime'
import { times } from '../../fleet/support/apps'
import { serverLog } from '../../fleet/support/outages'
import { between } from '../../memcached/support/network'
import { bytes, read, shardOf } from '../../store/suite'
import { CLIENTS } from '../../support/redis-clients.mjs'
import { stopClock, unreachable } from '../../support/stores'
import { until } from '../../support/until'
import { appFor } from './support/apps'
import { commandsDuring, own, ownRedis, portOf, storeFor } from './support/servers'

const POLICY = { ttl: '1h', tags: ['prices'] }
const LARGE = 'x'.repeat(100_000)
/** Clients that read with plain commands, and one that needs the script. */
const READERS = [...CLIENTS.map((client) => ({ client })), { client: 'node-redis', topology: 'pool' }]

/** Stores `value`, and resolves once the lock is let go too. */
async function warm(app, key, value) {
  await app.smartGet(key, POLICY, () => value)
  await app.smartGet(key, POLICY, unreachable)
}

describe.each(CLIENTS)('with %s', (client) => {
  test('a hit on a local copy is two commands, which only read', async () => {
    stopClock()
    const server = await ownRedis()
    const app = await appFor({ client, port: server.port })
    await warm(app, 'report', 'value')
    const commands = await commandsDuring(server, () => app.smartGet('report', POLICY, unreachable))
    expect(commands).toEqual({ mget: 1, info: 1 })
  })

  test.each([undefined, false])('no body passes through a script on a read, with local: %s', async (local) => {
    const server = await ownRedis()
    const [writer, reader] = await times(2, () => appFor({ client, port: server.port }, { local }))
    await warm(reader, 'first', 'value')
    for (let key = 0; key < 10; key++) await warm(writer, key, LARGE)
    const commands = await commandsDuring(server, async () => {
      expect(await times(10, (key) => reader.smartGet(key, POLICY, unreachable))).toEqual(Array(10).fill(LARGE))
    })
    expect(Object.keys(commands).sort()).toEqual(['info', 'mget'])
  })
})

test("a hit does not come from node-redis's own cache", async () => {
  const options = { RESP: 3, clientSideCache: { ttl: 0 } }
  const server = await ownRedis()
  const shard = shardOf(await storeFor({ client: 'node-redis', port: server.port, options }))
  await shard.set('key', bytes('value'), 0)
  await shard.get('key')
  expect(await commandsDuring(server, () => shard.get('key'))).toMatchObject({ mget: 1 })
})

test("a process that only reads asks for the server's time every ten seconds", async () => {
  const server = await ownRedis()
  const shard = shardOf(await storeFor({ port: server.port }))
  await shard.get('key')
  const { uptime } = real
  const later = vi.spyOn(real, 'uptime').mockImplementation(() => uptime() + 10_001)
  onTestFinished(() => later.mockRestore())
  const commands = await commandsDuring(server, () => shard.get('key').then(() => shard.get('key')))
  expect(commands).toEqual({ mget: 2, info: 2, time: 1 })
})

test.each(READERS)(
  'hits of %j on a large local copy spare its chunks from eviction, and write nothing',
  async (reader) => {
    const advance = stopClock()
    const server = await ownRedis('maxmemory-policy allkeys-lfu', 'lfu-log-factor 0', 'lfu-decay-time 0')
    const app = await appFor({ ...reader, port: server.port })
    await warm(app, 'report', LARGE)
    const chunk = await server.command('keys', '*:c:*')
    const uses = async () => Number(await server.command('object', 'freq', chunk))
    const before = await uses()

    const commands = await commandsDuring(server, async () => {
      advance(1000)
      await app.smartGet('report', POLICY, unreachable)
      await until(async () => (await uses()) > before)
    })

    expect(commands).not.toHaveProperty('evalsha')
  },
)

describe('while writes are paused, hits go on', () => {
  async function expectHitsDuringPause(masters, description) {
    const advance = stopClock()
    const [writer, reader] = await times(2, () => appFor({ ...description, timeout: undefined }))
    const values = ['small', LARGE]
    for (const [key, value] of values.entries()) for (const app of [writer, reader]) await warm(app, key, value)

    for (const master of masters) await master.command('client', 'pause', 20_000, 'write')

    // After 10 s, each copy is checked against its head.
    for (let round = 0; round < 3; round++, advance(10_000)) {
      for (const [key, value] of values.entries()) expect(await reader.smartGet(key, POLICY, unreachable)).toBe(value)
    }
    expect([reader.logs, reader.smartCache.stats().storeErrors]).toEqual([[], 0])
    for (const master of masters) await master.command('client', 'unpause')
  }

  test.each(READERS)('with %j', async (description) => {
    const server = await ownRedis()
    await expectHitsDuringPause([server], { ...description, port: server.port })
  })

  test('on a Cluster', async () => {
    const { masters } = await own(startCluster())
    for (const client of CLIENTS)
      await expectHitsDuringPause(masters, { client, topology: 'cluster', port: masters[0].port })
  })
})

describe.each(READERS)('a reader with %j, which knows the server,', (description) => {
  async function setUp(...config) {
    const server = await ownRedis(...config)
    const shard = shardOf(await storeFor({ ...description, port: server.port }))
    return { server, shard }
  }

  async function store(shard) {
    await shard.set('key', bytes('old'), 0)
    for (let round = 0; round < 2; round++) expect(await read(shard, 'key')).toBe('old')
  }

  test('takes nothing from its snapshot after a restart, and goes back to reading cheaply', async () => {
    const { server, shard } = await setUp()
    await store(shard)
    await server.command('save')
    await shard.delete('key')

    await server.stop()
    await server.start()

    expect(await until(() => read(shard, 'key').then(String, () => false))).toBe('undefined')
    expect(await server.command('exists', 'key{0}')).toBe('1')
    await until(async () => !(await commandsDuring(server, () => shard.get('key'))).evalsha)
  })

  test('takes nothing from it once it is a replica, though the connection stays', async () => {
    const { server, shard } = await setUp()
    const newMaster = await ownRedis()
    await store(shard)
    newMaster.freeze()

    await server.command('replicaof', '127.0.0.1', newMaster.port)

    for (let round = 0; round < 2; round++) await expect(shard.get('key')).rejects.toThrow('READONLY')
    newMaster.thaw()
  })

  test('takes nothing from it once min-replicas-to-write has stopped it', async () => {
    const { server, shard } = await setUp('min-replicas-to-write 1')
    const replica = await ownRedis(`replicaof 127.0.0.1 ${server.port}`)
    await caughtUp(server, replica)
    await until(async () => (await server.command('info')).includes('good_slaves:1'))
    await store(shard)

    await replica.stop()
    await until(async () => (await server.command('info')).includes('good_slaves:0'))

    for (let round = 0; round < 2; round++) await expect(shard.get('key')).rejects.toThrow('NOREPLICAS')
  })
})

test.each([
  ['INFO', /INFO(?=\r\n\$11\r\nreplication)/gi, 'NOPE', { eval: 1 }],
  ['INFO and read-only scripts', /INFO(?=\r\n\$11\r\nreplication)|#!lu/gi, 'NOPE', { evalsha: 1 }],
])('where %s is refused, reads take the next way, and keep to it', async (_, pattern, junk, commands) => {
  const server = await ownRedis()
  const { address } = await between(server, (client, upstream) => {
    upstream.pipe(client)
    client.on('data', (sent) => upstream.write(sent.toString('latin1').replace(pattern, junk), 'latin1'))
  })
  const app = await appFor({ port: portOf(address) }, { local: false })
  for (const key of ['first', 'second']) await warm(app, key, 'value')

  const hit = await commandsDuring(server, () => app.smartGet('first', POLICY, unreachable))

  expect([hit.eval, hit.evalsha]).toEqual([commands.eval, commands.evalsha])
  expect(serverLog(app)).toEqual([])
})
