import { userInfo } from 'node:os'
import { expect, test } from 'vitest'
import { clientFor, ownMemcached, PROTOCOLS, textOf } from '../memcached/support/clients'
import { scratch } from '../support/scratch'
import { until } from '../support/until'
import { run } from './support/programs'

test.each(PROTOCOLS)('a unix socket carries %s', async (protocol) => {
  const path = scratch()('memcached.sock')
  await run('memcached', ['-s', path, '-u', userInfo().username])
  const client = clientFor({ servers: path, protocol })
  await until(() => client.set('key', 'value').catch(() => false))
  expect(await textOf(client, 'key')).toBe('value')
})

test('IPv6 and a host name reach the same server', async () => {
  const { port } = await ownMemcached({ args: ['-l', '::1'] })
  const client = clientFor({ servers: `[::1]:${port}` })
  await until(() => client.set('key', 'value').catch(() => false))
  expect(await textOf(clientFor({ servers: `localhost:${port}` }), 'key')).toBe('value')
})
