import { describe, expect, test } from 'vitest'
import { startCluster } from '../../../scripts/redis/cluster.mjs'
import { serverLog } from '../../fleet/support/outages'
import { keysUpTo } from '../../memcached/support/clients'
import { slowLink } from '../../memcached/support/network'
import { appFor } from './support/apps'
import { own, ownRedis, portOf } from './support/servers'

const MBIT = 125_000

/** Asks for 10 MB in values of `size`. Resolves with how many had to be generated. */
async function askAll(app, size) {
  const keys = keysUpTo(10_000_000 / size)
  const valueFor = (key) => key.padEnd(size, '.')
  let generated = 0
  const values = await app.smartGetMany(keys, '1h', (missing) => {
    generated += missing.length
    return new Map(missing.map((key) => [key, valueFor(key)]))
  })
  expect(values.every((value, index) => value === valueFor(keys[index]))).toBe(true)
  return generated
}

async function setUp(description, options) {
  const server = await ownRedis()
  const link = await slowLink(server, 25 * MBIT)
  const near = await appFor({ port: server.port }, options)
  const far = await appFor({ ...description, port: portOf(link.address), timeout: undefined }, options)
  return { link, near, far }
}

describe('a batch of 10 MB over 25 Mbit/s is no outage', () => {
  test.each([
    [{ client: 'ioredis' }, 10_000, {}],
    [{ client: 'node-redis' }, 250_000, { local: false }],
    [{ client: 'node-redis', topology: 'pool' }, 100_000, {}],
  ])('when %j reads values of %d bytes, with %j', async (description, size, options) => {
    const { near, far } = await setUp(description, options)
    await askAll(near, size)
    expect([await askAll(far, size), far.logs]).toEqual([0, []])
  })

  test.each([
    ['ioredis', 10_000],
    ['node-redis', 1_000_000],
  ])('when %s writes values of %d bytes', async (client, size) => {
    const { near, far } = await setUp({ client })
    await askAll(far, size)
    expect([far.logs, await askAll(near, size)]).toEqual([[], 0])
  })

  test("when a Cluster's shards share that link", async () => {
    const { masters } = await own(startCluster())
    const natMap = {}
    for (const master of masters) {
      const { address } = await slowLink(master, (25 * MBIT) / masters.length)
      natMap[master.address] = { host: '127.0.0.1', port: portOf(address) }
    }
    const cluster = { client: 'ioredis', topology: 'cluster', port: masters[0].port }
    const far = await appFor({ ...cluster, timeout: undefined, options: { natMap } })
    await askAll(await appFor(cluster), 10_000)
    expect([await askAll(far, 10_000), far.logs]).toEqual([0, []])
  })
})

test('a server that only drips is down', async () => {
  const { link, near, far } = await setUp({ client: 'ioredis' })
  await askAll(near, 10_000)
  await far.smartGet('first', 60, () => true)
  link.bytesPerSecond = 10_000
  expect(await askAll(far, 10_000)).toBe(1000)
  expect(serverLog(far)[0]).toBe('down Redis')
})
