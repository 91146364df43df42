import { describe, expect, test } from 'vitest'
import { startCluster } from '../../../scripts/redis/cluster.mjs'
import { startSentinel } from '../../../scripts/redis/sentinel.mjs'
import { caughtUp } from '../../../scripts/redis/server.mjs'
import { times } from '../../fleet/support/apps'
import { crowdOf } from '../../fleet/support/crowd'
import { until } from '../../support/until'
import { catchWarnings } from '../../support/warnings'
import { appFor, appsFor } from './support/apps'
import { own } from './support/servers'

/** Enough to reach each of a cluster's shards. */
const KEYS = 250
const POLICY = { ttl: '1h', tags: ['prices'] }
const headsOn = async (server) => (await server.command('keys', '*:h:*')).split('\n').filter(Boolean).length

/** Resolves once new keys cost all `apps` together one generation each. */
function allSharing(apps) {
  return until(
    async () => {
      const round = Math.random()
      let generations = 0
      for (const app of apps) await times(KEYS, (key) => app.smartGet([round, key], 60, () => ++generations))
      return generations === KEYS
    },
    { timeout: 40_000, every: 200 },
  )
}

/** The master takes an invalidation that never reaches its replica, and dies with a generation under way. */
async function expectToSurviveFailover({ master, replica }, description) {
  const apps = await appsFor({ ...description, timeout: undefined })
  const valuesIn = async (app, generate) => new Set(await times(KEYS, (key) => app.smartGet(key, POLICY, generate)))
  await allSharing(apps)
  for (const app of apps) await valuesIn(app, () => 'old')
  await caughtUp(master, replica)
  replica.freeze()
  await master.command('client', 'kill', 'type', 'replica')
  await apps[0].smartCache.clear()
  await master.stop()
  replica.thaw()
  expect(await headsOn(replica)).toBeGreaterThan(0)

  await allSharing(apps)

  expect(await replica.command('role')).toMatch(/^master/)
  for (const app of apps) expect(await valuesIn(app, () => 'new')).toEqual(new Set(['new']))
  // Each has local copies now, and has to hear of this through the new master.
  await apps[1].smartCache.invalidateTags('prices')
  let generations = 0
  const generate = () => ++generations && 'newer'
  expect(await Promise.all(apps.map((app) => valuesIn(app, generate)))).toEqual(apps.map(() => new Set(['newer'])))
  expect(generations).toBe(KEYS)
}

describe('a failover brings no invalidated value back, and every client shares again', { timeout: 90_000 }, () => {
  test('with Sentinel', async () => {
    const group = await own(startSentinel())
    await expectToSurviveFailover(group, { topology: 'sentinel', port: group.port, master: group.name })
  })

  test('in a Cluster', async () => {
    const config = ['cluster-node-timeout 2000']
    const { masters, replica } = await own(startCluster({ config, hasReplica: true }))
    await expectToSurviveFailover({ master: masters[0], replica }, { topology: 'cluster', port: masters[1].port })
  })
})

describe('a Cluster', { timeout: 90_000 }, () => {
  test('spreads entries over its masters, and one that is frozen or restarts costs only its own', async () => {
    const { masters } = await own(startCluster())
    const description = { topology: 'cluster', port: masters[1].port, timeout: undefined }
    const apps = await appsFor({ ...description, options: { enableAutoPipelining: true } }, { local: false })
    const crowd = crowdOf(KEYS, POLICY)
    const missesOf = async (app) => {
      expect(await crowd.ask(app)).toEqual(crowd.values)
      return crowd.generated.splice(0).length
    }
    await missesOf(apps[0])
    const heads = await Promise.all(masters.map(headsOn))
    expect(Math.min(...heads)).toBeGreaterThan(KEYS / 5)
    await allSharing(apps)

    masters[0].freeze()
    for (const app of apps) expect(await missesOf(app)).toBe(heads[0])
    await expect(apps[0].smartCache.invalidateTags('other')).rejects.toMatchObject({ servers: { length: 5 } })
    masters[0].thaw()
    await allSharing(apps)
    expect(await missesOf(apps[1])).toBe(0)

    await masters[0].stop()
    await masters[0].start()
    await allSharing(apps)
    expect([await missesOf(apps[2]), await missesOf(apps[1])]).toEqual([heads[0], 0])
  })

  test("goes on sharing after a slot has moved, and tells a single server's client that it is the wrong one", async () => {
    const { masters } = await own(startCluster())
    const [from, to] = masters
    const apps = await appsFor({ topology: 'cluster', port: from.port })
    await allSharing(apps)
    const slot = await from.command('cluster', 'keyslot', await from.command('randomkey'))

    await to.command('cluster', 'setslot', slot, 'importing', from.id)
    await from.command('cluster', 'setslot', slot, 'migrating', to.id)
    const keys = (await from.command('cluster', 'getkeysinslot', slot, 10_000)).split('\n')
    await from.command('migrate', '127.0.0.1', to.port, '', 0, 10_000, 'keys', ...keys)
    for (const master of [to, from]) await master.command('cluster', 'setslot', slot, 'node', to.id)

    await allSharing(apps)
    expect(apps.flatMap(({ logs }) => logs)).toEqual([])

    const warnings = catchWarnings()
    expect(await (await appFor({ port: from.port })).smartGet('report', '1h', () => 'value')).toBe('value')
    await until(() => warnings().length > 0)
    expect(warnings()).toEqual([expect.stringContaining('Cluster client')])
  })
})
