import { describe, expect, test } from 'vitest'
import { sharing, startApp, startApps } from '../fleet/support/apps'
import { expectOneGenerationPerKey, serverLog } from '../fleet/support/outages'
import { ownMemcached, ownMemcacheds, PROTOCOLS } from '../memcached/support/clients'
import { localServer } from '../memcached/support/local-server'
import { scratch } from '../support/scratch'
import { startApp as startPlainApp } from '../support/stores'
import { until } from '../support/until'
import { catchWarnings } from '../support/warnings'
import { afterProbes } from './support/probes'

const withPassword = () => ownMemcached({ args: ['--auth-file', scratch()('users', 'shop:right\n')] })
const startedWith =
  (...args) =>
  () =>
    ownMemcached({ args })
const webServer = () => localServer((socket) => socket.on('data', () => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n')))
const brief = { timeout: '200ms', connectTimeout: '200ms' }

/** Keeps `app` generating new keys until `condition` holds. */
function callUntil(app, condition) {
  let calls = 0
  return until(async () => (await app.smartGet(['busy', calls++], 60, () => true)) && condition())
}

describe('a setting that can never work', () => {
  test.each([
    ['a wrong password', withPassword, { username: 'shop', password: 'wr0ng' }, /_AUTH .*refused.*"password"/],
    ['no password', withPassword, {}, /_AUTH .*wants a username.*"password"/],
    ['memcached -C, binary', startedWith('-C'), { protocol: 'binary' }, /_CAS .*without -C/],
    ['memcached -C, text', startedWith('-C'), { protocol: 'text' }, /_CAS .*without -C/],
    ['binary to a text server', startedWith('-B', 'ascii'), { protocol: 'binary' }, /_PROTOCOL .*"client.protocol"/],
    ['text to a binary server', startedWith('-B', 'binary'), { protocol: 'text' }, /_PROTOCOL .*"client.protocol"/],
    ['TLS to a server without', startedWith(), { tls: true, ...brief }, /_(TLS|PROTOCOL) .*"client.tls"/],
    ["another program's port", webServer, {}, /_PROTOCOL .*the port/],
    ['a port that never answers', () => localServer(() => {}), brief, /_PROTOCOL .*the port/],
  ])('%s gives one warning with its cure, one outage, and no stampede', async (_name, start, client, expected) => {
    const warnings = catchWarnings()
    const { address } = await start()
    const app = await startApp({ servers: address, client })
    await expectOneGenerationPerKey(app)
    await until(() => warnings().length > 0)
    await afterProbes(2)
    expect(warnings()).toEqual([expect.stringMatching(expected)])
    expect(warnings()[0]).toContain(address)
    expect(warnings()[0]).not.toContain('wr0ng')
    expect(serverLog(app)).toEqual([`down ${address}`])
  })

  test('gives one warning for all the servers that share it', async () => {
    const warnings = catchWarnings()
    const servers = await Promise.all([withPassword(), withPassword()])
    const app = await startApp({ servers: servers.map(({ address }) => address) })
    await callUntil(app, () => app.logs.length === 2)
    expect(warnings()).toHaveLength(1)
  })

  test('discovery on a plain memcached is named as the app starts', async () => {
    const warnings = catchWarnings()
    const { address: endpoint } = await ownMemcached()
    const app = await startApp({ client: { discovery: { endpoint }, timeout: '500ms' } })
    await callUntil(app, () => warnings().length > 0)
    expect(warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_DISCOVERY .*no valid list.*"servers"/)])
  })

  test.each(PROTOCOLS)('once the server is cured, sharing begins without a restart (%s)', async (protocol) => {
    const warnings = catchWarnings()
    const args = ['-C']
    const memcached = await ownMemcached({ args })
    const apps = await startApps(2, { servers: memcached.address, client: { protocol } })
    for (const app of apps) await callUntil(app, () => app.logs.length > 0)
    await memcached.stop()
    args.pop()
    await memcached.start()
    await sharing(...apps)
    expect(warnings()).toHaveLength(apps.length)
  })
})

test('an outage is no wrong setting: a server that is not there yet, or worked and then froze, gives no warning', async () => {
  const warnings = catchWarnings()
  const [absent, frozen] = await ownMemcacheds(2)
  await absent.stop()
  const app = await startApp({ servers: [absent.address, frozen.address], client: { timeout: '300ms' } })
  await callUntil(app, () => app.smartCache.client.poolStats().idle > 0 && app.logs.length > 0)
  await frozen.freeze()
  await callUntil(app, () => serverLog(app).includes(`down ${frozen.address}`))
  await absent.start()
  await afterProbes(4)
  expect(warnings()).toEqual([])
})

test('a client whose tls is inherited sends nothing in the clear', async () => {
  const app = await startPlainApp({ servers: (await ownMemcached()).address, client: Object.create({ tls: true }) })
  await expect(app.smartCache.client.set('k', 'secret')).rejects.toMatchObject({ code: 'CONNECTION' })
})
