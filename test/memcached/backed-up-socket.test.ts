import { Socket } from 'node:net'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { until } from '../support/until'
import { clientFor, ownMemcached, PROTOCOLS, textOf } from './support/clients'

describe.each(PROTOCOLS)('over %s', (protocol) => {
  test('commands that a socket has yet to send are not overwritten by those of later turns', async () => {
    const client = clientFor({ servers: (await ownMemcached()).address, protocol, timeout: '10s', retries: 0 })
    await client.ping()
    const write = vi.spyOn(Socket.prototype, 'write')
    onTestFinished(() => write.mockRestore())
    await client.get('key')
    // Corked, it keeps what it is given, as it does when the kernel's buffers are full.
    const socket = write.mock.contexts.findLast((each) => each.remoteAddress)
    socket.cork()

    const keys = ['first', 'second', 'third']
    const writes = []
    for (const key of keys) {
      const before = socket.writableLength
      writes.push(client.set(key, `value of ${key}`))
      await until(() => socket.writableLength > before)
    }
    socket.uncork()
    await Promise.all(writes)
    expect(await Promise.all(keys.map((key) => textOf(client, key)))).toEqual(keys.map((key) => `value of ${key}`))
  })
})
