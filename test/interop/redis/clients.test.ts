// One file for all that needs the packages in `packages`: files run side by side, and two installs would spoil each other.
import { execFile } from 'node:child_process'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { install } from '../../../scripts/install.mjs'
import { startCluster } from '../../../scripts/redis/cluster.mjs'
import { root } from '../../../scripts/root.mjs'
import { createCache } from '../../../src/create-cache'
import { driverFor } from '../../../src/store/redis/client'
import { RedisStore } from '../../../src/store/redis/store'
import { sharing } from '../../fleet/support/apps'
import { storeSuite } from '../../store/suite'
import { CLIENTS } from '../../support/redis-clients.mjs'
import { startApp } from '../../support/stores'
import { until } from '../../support/until'
import { catchWarnings } from '../../support/warnings'
import { appFor } from './support/apps'
import { own, ownRedis, redisFor } from './support/servers'

const packages = join(import.meta.dirname, 'packages')
const older = createRequire(join(packages, 'package.json'))
const host = '127.0.0.1'

beforeAll(() => install(packages), 300_000)

describe.each(
  Object.entries({
    async ioredis(port) {
      const redis = new (older('ioredis'))({ host, port })
      onTestFinished(() => redis.disconnect())
      return redis
    },
    async 'node-redis'(port) {
      const redis = await older('redis')
        .createClient({ socket: { host, port } })
        .on('error', () => {})
        .connect()
      onTestFinished(() => redis.destroy())
      return redis
    },
  }),
)('a store: %s 5', (_, open) => {
  storeSuite(async () => new RedisStore(driverFor(await open((await ownRedis()).port), 'redis')))
})

test("node-redis 6 follows a Cluster's failover, and 5 does not, as the manual says", { timeout: 90_000 }, async () => {
  const { masters, replica } = await own(startCluster({ config: ['cluster-node-timeout 2000'], hasReplica: true }))
  const { port } = masters[1]
  const redis = older('redis').createCluster({ rootNodes: [{ socket: { host, port } }] })
  await redis.on('error', () => {}).connect()
  onTestFinished(() => redis.destroy())
  const [five, six] = [
    await startApp({ redis }),
    await appFor({ client: 'node-redis', topology: 'cluster', port, timeout: undefined }),
  ]
  const reachesAll = (app) =>
    app.smartCache.clear().then(
      () => true,
      () => false,
    )
  expect([await reachesAll(five), await reachesAll(six)]).toEqual([true, true])

  await masters[0].stop()

  await until(async () => (await Promise.all([six, five].map(reachesAll)))[0], { timeout: 40_000 })
  expect(await replica.command('role')).toMatch(/^master/)
  await expect(five.smartCache.clear()).rejects.toMatchObject({ servers: { length: 5 } })
})

describe("a worker's invalidation arrives, though its client has no offline queue and is still connecting", () => {
  async function expectToArrive(description, openClient) {
    const app = await appFor(description)
    await app.smartGet('report', { ttl: '1h', tags: ['prices'] }, () => 'old')
    const worker = await createCache({ redis: await openClient() })
    await worker.smartCache.invalidateTags('prices')
    await worker.close()
    expect(await app.smartGet('report', '1h', () => 'new')).toBe('new')
  }
  const options = { enableOfflineQueue: false, disableOfflineQueue: true }

  test.each(CLIENTS)('with %s', async (client) => {
    const { port } = await ownRedis()
    await expectToArrive({ port }, () => redisFor({ client, port, options }))
  })

  test('on a Cluster', async () => {
    const { masters } = await own(startCluster())
    const cluster = { topology: 'cluster', port: masters[0].port }
    await expectToArrive(cluster, () => redisFor({ ...cluster, client: 'ioredis', options }))
  })
})

describe('the cause is named', () => {
  test.each(CLIENTS)('when the app blocks the client of %s', async (client) => {
    const server = await ownRedis()
    const redis = await redisFor({ client, port: server.port, timeout: undefined })
    const app = await startApp({ redis })
    await app.smartGet('first', 60, () => 'value')
    const job = client === 'node-redis' ? redis.blPop('jobs', 0) : redis.blpop('jobs', 0)

    expect(await app.smartGet('report', 60, () => 'value')).toBe('value')

    expect(app.logs[0].err.message).toContain('a blocking command such as BLPOP holds the client')
    await server.command('rpush', 'jobs', 'job')
    await job
    await sharing(app, await appFor({ port: server.port }))
  })

  test.each([
    ['ioredis', { protocol: 2 }],
    ['node-redis', { RESP: 2 }],
  ])('when the client of %s has subscribed', async (client, options) => {
    const redis = await redisFor({ client, port: (await ownRedis()).port, options })
    await redis.subscribe('news', () => {})
    const warnings = catchWarnings()
    expect(await (await startApp({ redis })).smartGet('report', 60, () => 'value')).toBe('value')
    expect(warnings()).toEqual([expect.stringContaining('has subscribed to a channel')])
  })

  test('when the client is ioredis-mock', async () => {
    await expect(startApp({ redis: new (older('ioredis-mock'))() })).rejects.toThrow(
      `Invalid option "redis": it takes a real client, not a mock such as ioredis-mock: test with servers: 'memory'`,
    )
  })
})

describe.each([
  [5, packages],
  [6, root],
])("OpenTelemetry's stock instrumentation of version %d", (_, folder) => {
  test.each(['ioredis', 'redis'])('of %s puts no value in a span', async (name) => {
    const { port } = await ownRedis()
    const args = [join(packages, 'traced-app.cjs'), folder, name, port]
    const { value, spans } = JSON.parse((await promisify(execFile)(process.execPath, args)).stdout)
    expect(value).toEqual({ token: 'secret' })
    expect(spans).toMatch(/evalsha .*\[hidden\]/i)
    expect(spans).not.toContain('secret')
  })
})
