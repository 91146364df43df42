import { expect, test } from 'vitest'
import { placementOf } from '../../src/memcached/client'
import { gate, until } from '../support/until'
import { clientFor, codeOf, keysUpTo, ownMemcached, textOf } from './support/clients'
import { localServer, tap } from './support/local-server'

function block(milliseconds) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds)
}

test('a blocked event loop is no time-out: before connecting, before the write, or after it', async () => {
  const { address } = await ownMemcached()
  const client = clientFor({ servers: address, timeout: '500ms', connectTimeout: '500ms', retries: 0 })
  const [server] = placementOf(client).servers
  for (const sent of [true, false, true]) {
    const stored = client.set('key', Buffer.alloc(500_000))
    if (sent) server.sendNow()
    block(600)
    expect(await stored).toBe(true)
  }
  expect(client.poolStats().created).toBe(1)
})

test('a command that is overdue fails alone, and its target is not written afterwards', async () => {
  const server = await ownMemcached()
  await clientFor({ servers: server.address }).set('key', 'value')
  const replies = gate()
  const slow = await tap(server, (bytes, socket) => replies.promise.then(() => socket.write(bytes)))
  // The connection opens late, so that the first command has little time left and the second has all of it.
  const afterConnect = () => new Promise((resolve) => setTimeout(resolve, 700))
  const client = clientFor({ servers: slow.address, protocol: 'binary', timeout: '1500ms', pool: { afterConnect } })
  const target = Buffer.alloc(5)
  expect(await codeOf(client.getInto('key', target))).toBe('TIMEOUT')
  const later = client.append('key', '!')
  replies.open()
  expect(await later).toBe(true)
  expect(target).toEqual(Buffer.alloc(5))
  expect(slow.sockets).toHaveLength(1)
})

test('a connection that has gone silent is replaced', async () => {
  const server = await ownMemcached()
  const lossy = await tap(server, (bytes, socket, number) => number > 0 && socket.write(bytes))
  const client = clientFor({ servers: lossy.address, protocol: 'binary', timeout: '200ms' })
  expect(await codeOf(client.set('key', 'v'))).toBe('TIMEOUT')
  await until(async () => (await codeOf(client.ping())) === 'ok')
})

test('a handshake that never ends fails at connectTimeout', async () => {
  const mute = await localServer(() => {})
  const client = clientFor({ servers: mute.address, tls: true, connectTimeout: '100ms' })
  await expect(client.get('key')).rejects.toMatchObject({
    code: 'CONNECTION',
    message: expect.stringContaining('within 100 ms'),
  })
})

test('past maxBacklog a command is refused, and those before it are not', async () => {
  const { address } = await ownMemcached()
  const client = clientFor({ servers: address, maxBacklog: 3 })
  const codes = await Promise.all(keysUpTo(5).map((key) => codeOf(client.get(key))))
  expect(codes).toEqual(['ok', 'ok', 'ok', 'BACKLOG', 'BACKLOG'])
  expect(await codeOf(client.get('key'))).toBe('ok')
})

test('a socket that takes no more is given no more, and the rest follows when it drains', async () => {
  const server = await ownMemcached()
  const client = clientFor({ servers: server.address })
  await client.ping()
  await server.freeze()
  const value = Buffer.alloc(500_000)
  const stored = Promise.all(keysUpTo(100).map(() => client.set('key', value)))
  const [{ pool }] = placementOf(client).servers
  await until(() => pool.members[0].connection.congested)
  expect(pool.load).toBeLessThan(100)
  await server.thaw()
  expect(await stored).not.toContain(false)
})

test('the commands of one turn go out in one write', async () => {
  const chunks = []
  const sink = await localServer((socket) =>
    socket.on('data', (bytes) => {
      chunks.push(bytes.toString())
      socket.write('END\r\n'.repeat(bytes.toString().split('\n').length - 1))
    }),
  )
  const client = clientFor({ servers: sink.address, protocol: 'text' })
  await client.get('warm')
  await Promise.all([client.get('a'), Promise.resolve().then(() => textOf(client, 'b'))])
  const first = client.get('c')
  placementOf(client).servers[0].sendNow()
  expect(client.poolStats().busy).toBe(1)
  await first
  expect(chunks).toEqual(['gets warm\r\n', 'gets a\r\ngets b\r\n', 'gets c\r\n'])
})

test('finding the protocol takes no time from the first command', async () => {
  const far = await tap(await ownMemcached(), (bytes, socket) => setTimeout(() => socket.write(bytes), 1200))
  expect(await clientFor({ servers: far.address, timeout: '2s' }).set('k', 'v')).toBe(true)
})
