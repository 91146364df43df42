import { describe, expect, test } from 'vitest'
import { times } from '../../fleet/support/apps'
import { crowdOf } from '../../fleet/support/crowd'
import { sourceOf } from '../../fleet/support/source'
import { routesFor, WAYS } from '../../fleet/support/ways'
import { bytes, read, shardOf } from '../../store/suite'
import { until } from '../../support/until'
import { startTwemproxy } from '../support/programs'
import { appFor } from './support/apps'
import { ownRedis, portOf, storeFor } from './support/servers'

/** twemproxy hangs up on a command that it does not know, so clients have to skip their handshake. */
const CLIENTS = [
  { client: 'ioredis', options: { enableReadyCheck: false, disableClientInfo: true, protocol: 2 } },
  { client: 'node-redis', options: { disableClientInfo: true, RESP: 2 } },
]

describe.each([
  ['without hash_tag', []],
  ['with hash_tag', ['hash_tag: "{}"']],
])('behind twemproxy %s, before three servers', (_, settings) => {
  async function setUp() {
    const servers = await times(3, () => ownRedis())
    const port = portOf(await startTwemproxy(servers, undefined, ['redis: true', ...settings]))
    return { servers, port }
  }

  test('processes share each generation, and every invalidation wins', async () => {
    const { port } = await setUp()
    const source = sourceOf('first')
    const apps = await Promise.all(CLIENTS.map((client) => appFor({ ...client, port })))
    for (const app of apps) routesFor(source)(app)
    const crowd = crowdOf(50, '1h')
    expect(await Promise.all(apps.map(crowd.ask))).toEqual([crowd.values, crowd.values])
    expect(crowd.generated).toHaveLength(50)

    for (const way of WAYS) {
      await apps[0].smartCache.clear()
      for (let round = 0; round < 10; round++) {
        for (const app of apps) await way.read(app, source)
        source.value = `${way.name} ${round}`
        await way.invalidate(apps[round % 2].smartCache)
        for (const app of apps) expect(await way.read(app, source)).toBe(source.value)
      }
    }
    expect(apps.flatMap(({ logs }) => logs)).toEqual([])
  })

  test.each(CLIENTS)('$client notices a restart, though its connection stays', async (client) => {
    const { servers, port } = await setUp()
    const shard = shardOf(await storeFor({ ...client, port }))
    await shard.set('key', bytes('old'), 0)
    for (let round = 0; round < 2; round++) expect(await read(shard, 'key')).toBe('old')
    for (const server of servers) await server.command('save')
    await shard.delete('key')

    for (const server of servers) await server.stop().then(server.start)

    expect(await until(() => read(shard, 'key').then(String, () => false))).toBe('undefined')
  })
})
