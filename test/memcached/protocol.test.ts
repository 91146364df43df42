import { describe, expect, test } from 'vitest'
import { placementOf } from '../../src/memcached/client'
import { startApps } from '../fleet/support/apps'
import { until } from '../support/until'
import { catchWarnings } from '../support/warnings'
import { clientFor, codeOf, ownMemcached, textOf } from './support/clients'
import { between } from './support/network'

const protocolOf = (client) => placementOf(client).servers[0].pool.protocol

/** A server of the text protocol that meets a binary request with `react(socket)`. */
function textOnly(memcached, react) {
  return between(memcached, (client, upstream) => {
    upstream.pipe(client)
    client.on('data', (bytes) => (bytes[0] === 0x80 ? react(client) : upstream.write(bytes)))
  })
}

describe('with no protocol given', () => {
  test.each([
    ['auto', 'binary'],
    ['binary', 'binary'],
    ['ascii', 'text'],
  ])('apps share on memcached -B %s, from their first call', async (binding, protocol) => {
    const warnings = catchWarnings()
    const { address } = await ownMemcached({ args: ['-B', binding] })
    const [first, second] = await startApps(2, { servers: address })
    await first.smartGet('key', { ttl: 60, tags: ['tag'] }, () => 'shared')
    expect(await second.smartGet('key', 60, () => 'its own')).toBe('shared')
    await first.smartCache.invalidateTags('tag')
    expect(await second.smartGet('key', 60, () => 'new')).toBe('new')
    expect(protocolOf(first.smartCache.client)).toBe(protocol)
    expect([...first.logs, ...second.logs, ...warnings()]).toEqual([])
  })

  test('each server of a list is spoken to in its own, and no command needs a retry', async () => {
    const servers = await Promise.all(['ascii', 'binary'].map((binding) => ownMemcached({ args: ['-B', binding] })))
    const client = clientFor({ servers: servers.map(({ address }) => address), retries: 0 })
    const counts = Array.from({ length: 40 }, (_, key) => client.increment(`key:${key}`, 1, { initial: 7 }))
    expect(new Set(await Promise.all(counts))).toEqual(new Set([7n]))
    expect(placementOf(client).servers.map(({ pool }) => pool.protocol)).toEqual(['text', 'binary'])
    expect(client.poolStats().created).toBe(2)
  })

  test('a text server never gets the lines of a value as commands', async () => {
    const { address } = await ownMemcached({ args: ['-B', 'ascii'] })
    await clientFor({ servers: address, protocol: 'text' }).set('other', 'kept')
    const client = clientFor({ servers: address })
    expect(await client.set('key', '\r\ndelete other\r\n')).toBe(true)
    expect(await textOf(client, 'other')).toBe('kept')
  })

  test.each([
    ['hangs up on', (socket) => socket.end()],
    ['resets', (socket) => socket.resetAndDestroy()],
    ['ignores', () => {}],
  ])('text is found with a server that %s binary', async (_how, react) => {
    const { address } = await textOnly(await ownMemcached(), react)
    const client = clientFor({ servers: address, timeout: '300ms' })
    await until(async () => (await codeOf(client.set('key', 'value'))) === 'ok')
    expect(protocolOf(client)).toBe('text')
  })

  test('a server that comes back with the other protocol is followed', async () => {
    const args = ['-B', 'binary']
    const server = await ownMemcached({ args })
    const client = clientFor({ servers: server.address })
    await client.ping()
    for (const [binding, protocol] of [
      ['ascii', 'text'],
      ['binary', 'binary'],
    ]) {
      await server.stop()
      args[1] = binding
      await server.start()
      await until(async () => (await codeOf(client.set('key', 'value'))) === 'ok')
      expect(protocolOf(client)).toBe(protocol)
    }
  })

  test('a freeze is not taken for a refusal of binary', async () => {
    const server = await ownMemcached()
    const client = clientFor({ servers: server.address, timeout: '200ms' })
    await until(async () => (await codeOf(client.ping())) === 'ok')
    await server.freeze()
    for (let round = 0; round < 4; round++) {
      expect(await codeOf(client.get('key'))).toBe('TIMEOUT')
      expect(protocolOf(client)).not.toBe('text')
    }
  })
})

test.each([undefined, 'binary', 'text'])(
  'a memcached at its connection limit is quoted, and used once it has room (protocol %s)',
  async (protocol) => {
    const { address } = await ownMemcached({ args: ['-c', '30'] })
    const clients = []
    const refusal = await until(
      () => {
        clients.push(clientFor({ servers: address, protocol }))
        return clients
          .at(-1)
          .add('key', 'value')
          .then(
            () => undefined,
            (error) => error,
          )
      },
      { every: 1 },
    )
    expect(refusal).toMatchObject({
      code: 'CONNECTION',
      message: `memcached at ${address}: it answered "ERROR Too many open connections"`,
    })
    await clients[0].close()
    await until(async () => (await codeOf(clients.at(-1).ping())) === 'ok')
  },
)
