import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { startCluster } from '../../../scripts/redis/cluster.mjs'
import { read } from '../../docs/pages'
import { sharing } from '../../fleet/support/apps'
import { expectOneGenerationPerKey } from '../../fleet/support/outages'
import { CLIENTS } from '../../support/redis-clients.mjs'
import { unreachable } from '../../support/stores'
import { until } from '../../support/until'
import { catchWarnings } from '../../support/warnings'
import { appFor } from './support/apps'
import { ownRedis } from './support/servers'

const [RIGHTS, CLUSTER_RIGHTS] = read('docs/reference/redis.md').match(/(?<=^```text\n)[~+].*/gm)
const login = { username: 'app', password: 'secret' }
const codesOf = (warnings) => warnings().map((line) => line.split(' ')[0])
const cureIn = (warning) => /these rights: (.*)/.exec(warning)[1]

async function grant(servers, rights) {
  const words = ['acl', 'setuser', login.username, 'resetkeys', '-@all', 'on', `>${login.password}`]
  for (const server of servers) await server.command(...words, ...rights.split(' '))
}

/** Uses every command that the plugin has. */
async function expectToShare(description) {
  const options = { namespace: String(Math.random()) }
  const [writer, reader] = [await appFor(description, options), await appFor(description, options)]
  for (const [key, policy, value] of [
    ['small', { ttl: '1h', tags: ['prices'] }, 'value'],
    ['large', { tags: ['prices'] }, 'x'.repeat(600_000)],
  ]) {
    for (const soft of [true, false]) {
      await writer.smartGet(key, policy, () => value)
      expect(await reader.smartGet(key, policy, unreachable)).toBe(value)
      await writer.smartCache.invalidateTags('prices', { soft })
      await writer.smartCache.delete(key, { soft })
    }
  }
  expect([...writer.logs, ...reader.logs]).toEqual([])
}

let cluster
beforeAll(async () => {
  cluster = await startCluster()
})
afterAll(() => cluster.remove())

describe.each(CLIENTS)("with %s, the manual's rights are enough", (client) => {
  test.each([
    ['single', ''],
    ['single', 'shop:'],
    ['cluster', ''],
    ['cluster', 'shop:'],
  ])('on a %s server, with the prefix "%s"', async (topology, keyPrefix) => {
    const servers = topology === 'cluster' ? cluster.masters : [await ownRedis()]
    const rights = RIGHTS.replace('~', `~${keyPrefix}`)
    await grant(servers, topology === 'cluster' ? `${rights} ${CLUSTER_RIGHTS}` : rights)
    for (const server of servers) await server.command('acl', 'log', 'reset')
    const warnings = catchWarnings()

    await expectToShare({ client, topology, port: servers[0].port, login, options: keyPrefix && { keyPrefix } })

    expect(warnings()).toEqual([])
    for (const server of servers) expect(await server.command('acl', 'log')).toBe('')
  })
})

test('without INFO, processes share, and are warned', async () => {
  const server = await ownRedis()
  await grant([server], `${RIGHTS} -info`)
  const warnings = catchWarnings()
  await expectToShare({ client: 'node-redis', port: server.port, login })
  expect(codesOf(warnings)).toEqual(Array(2).fill('FST_DOGPILE_REDIS_NO_RUN_ID'))
})

describe('a user who lacks rights gets values, and one warning whose cure works', () => {
  async function expectCure(servers, description) {
    const warnings = catchWarnings()
    const app = await appFor({ ...description, port: servers[0].port, login, timeout: undefined })
    await expectOneGenerationPerKey(app)
    await expect(app.smartCache.clear()).rejects.toMatchObject({ code: 'FST_DOGPILE_STORE_UNAVAILABLE' })
    await until(() => warnings().length > 0)
    expect(codesOf(warnings)).toEqual(['FST_DOGPILE_REDIS_UNUSABLE'])

    await grant(servers, cureIn(warnings()[0]))

    await sharing(app, await appFor({ ...description, port: servers[0].port, login }))
  }

  test.each([
    ['no scripts', '~* +@all -@scripting', {}],
    ['no TIME', '~* +@all -time', {}],
    ['other keys only', '~app:* +@all', {}],
    ['no keyPrefix of ioredis', RIGHTS, { client: 'ioredis', options: { keyPrefix: 'shop[1]:' } }],
    ['no keyPrefix of node-redis', RIGHTS, { client: 'node-redis', options: { keyPrefix: 'shop:' } }],
  ])('%s', async (_, rights, description) => {
    const server = await ownRedis()
    await grant([server], rights)
    await expectCure([server], description)
  })

  // The client of node-redis fails to connect, and says why itself.
  test.each(['ioredis', 'iovalkey'])('no CLUSTER, with %s', async (client) => {
    await grant(cluster.masters, RIGHTS)
    await expectCure(cluster.masters, { client, topology: 'cluster' })
  })
})

test('a server without EVAL is named as unusable', async () => {
  const warnings = catchWarnings()
  await expectOneGenerationPerKey(await appFor({ port: (await ownRedis('rename-command EVAL ""')).port }))
  expect(warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_REDIS_UNUSABLE .*unknown command .eval/s)])
})

test.each(CLIENTS)('a wrong password of %s is named', async (client) => {
  const server = await ownRedis()
  await grant([server], RIGHTS)
  const warnings = catchWarnings()
  const app = await appFor({ client, port: server.port, login: { ...login, password: 'wrong' }, timeout: undefined })
  await expectOneGenerationPerKey(app)
  await until(() => warnings().some((warning) => warning.includes('the right user name and password')))
})
