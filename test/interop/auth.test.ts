import { execFileSync } from 'node:child_process'
import { dirname } from 'node:path'
import { inspect } from 'node:util'
import { describe, expect, test } from 'vitest'
import { startApp } from '../fleet/support/apps'
import { clientFor, ownMemcached, textOf } from '../memcached/support/clients'
import { scratch } from '../support/scratch'
import { catchWarnings } from '../support/warnings'

const username = 'shop'
const password = 'c0rrect@horse'

function saslMemcached() {
  const file = scratch()
  const env = { PATH: `${process.env.PATH}:/usr/sbin` }
  execFileSync('saslpasswd2', ['-p', '-c', '-a', 'memcached', '-f', file('users.db'), username], {
    input: password,
    env,
  })
  const config = file('memcached.conf', `mech_list: plain\nsasldb_path: ${file('users.db')}\n`)
  return ownMemcached({ args: ['-S'], env: { SASL_CONF_PATH: dirname(config) } })
}

function authFileMemcached() {
  return ownMemcached({ args: ['--auth-file', scratch()('users', `${username}:${password}\n`)] })
}

describe.each([
  ['SASL', 'binary', saslMemcached],
  ['text authentication', 'text', authFileMemcached],
])('%s', (_name, protocol, start) => {
  test('takes credentials from the options, the address or beforeConnect, on every connection', async () => {
    const { address } = await start()
    for (const options of [
      { servers: address, username, password },
      { servers: `${username}:${password}@${address}`, username, password: 'overruled' },
      { servers: address, pool: { beforeConnect: async () => ({ username, password }) } },
    ]) {
      const client = clientFor({ protocol, ...options })
      expect(await client.set('key', 'value')).toBe(true)
      client.reset()
      expect(await textOf(client, 'key')).toBe('value')
    }
  })

  test('refuses a wrong password with AUTH and without quoting it, until setServers brings the right one', async () => {
    const { address } = await start()
    const client = clientFor({ protocol, servers: `${username}:wr0ng-one@${address}` })
    const error = await client.get('key').catch((error) => error)
    expect(error).toMatchObject({
      code: 'AUTH',
      message: `memcached at ${address}: it refused the username and password`,
    })
    expect(inspect([error, client], { depth: null, showHidden: true })).not.toContain('wr0ng')
    client.setServers(`${username}:${password}@${address}`)
    client.reset()
    expect(await client.get('key')).toBeUndefined()
  })

  test('is found with no protocol given', async () => {
    const { address } = await start()
    expect(
      await clientFor({ servers: `memcached://${username}:${encodeURIComponent(password)}@${address}` }).add(
        'key',
        'value',
      ),
    ).toBe(true)
  })

  test.each([
    ['a wrong password', { username, password: 'wr0ng-one' }],
    ['no password', {}],
  ])('with %s, the plugin gives one warning and goes on', async (_name, client) => {
    const warnings = catchWarnings()
    const app = await startApp({ servers: (await start()).address, client })
    expect(await app.smartGet('key', 60, () => 'value')).toBe('value')
    expect(warnings()).toEqual([expect.stringMatching(/^FST_DOGPILE_SERVER_AUTH /)])
  })

  test('tells a client without credentials that it needs them', async () => {
    const { address } = await start()
    for (const call of [(client) => client.get('key'), (client) => client.set('key', 'two words')]) {
      const refusal = { code: 'AUTH', message: expect.stringContaining('wants a username and password') }
      await expect(call(clientFor({ protocol, servers: address }))).rejects.toMatchObject(refusal)
    }
  })
})

test('a server without authentication refuses SASL, and keeps no readable copy of a text login', async () => {
  const { address: servers } = await ownMemcached()
  await expect(clientFor({ servers, username, password }).ping()).rejects.toThrow('it has no SASL')
  expect(await clientFor({ servers, username, password, protocol: 'text' }).get('auth')).toBeUndefined()
})
