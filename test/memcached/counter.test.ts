import { describe, expect, test } from 'vitest'
import { clientFor, codeOf, keysUpTo, ownMemcached, PROTOCOLS, textOf } from './support/clients'
import { tap } from './support/local-server'
import { rewriting } from './support/network'

describe('a counter with an initial value', () => {
  /** Turns the first `times` binary replies to an increment into "not stored". */
  async function losingRaces(times) {
    let lost = 0
    const { address } = await tap(await ownMemcached(), (bytes, socket) => {
      if (bytes[1] === 0x05 && lost++ < times) bytes.writeUInt16BE(0x05, 6)
      socket.write(bytes)
    })
    return clientFor({ servers: address, protocol: 'binary' })
  }

  test('is counted again after "not stored", but not for ever', async () => {
    expect(await (await losingRaces(2)).increment('n', 0, { initial: 7 })).toBe(7n)
    expect(await codeOf((await losingRaces(Infinity)).increment('n', 0, { initial: 7 }))).toBe('SERVER')
  })

  test('over text, is counted again if another client creates it first', async () => {
    let isFirst = true
    const { address } = await rewriting(await ownMemcached(), (commands) => {
      const rival = isFirst ? 'set n 0 0 2 noreply\r\n40\r\n' : ''
      isFirst = false
      return commands.replace('add n', `${rival}add n`)
    })
    expect(await clientFor({ servers: address, protocol: 'text' }).increment('n', 2, { initial: 7 })).toBe(42n)
  })

  test.each(PROTOCOLS)('over %s, leaves the connection in step when the item is no number', async (protocol) => {
    const client = clientFor({ servers: (await ownMemcached()).address, protocol })
    await client.set('n', 'junk')
    const results = [codeOf(client.increment('n', 1, { initial: 7 })), textOf(client, 'n')]
    expect(await Promise.all(results)).toEqual(['NOT_NUMERIC', 'junk'])
    expect(client.poolStats().created).toBe(1)
  })

  test.each(PROTOCOLS)('over %s, loses no count when the threads of memcached race to create it', async (protocol) => {
    const { address } = await ownMemcached({ args: ['-t', '4'] })
    const clients = [1, 2, 3, 4].map(() => clientFor({ servers: address, protocol }))
    const countAll = (key) => Promise.all(clients.map((client) => client.increment(key, 1, { initial: 1 })))
    const counts = await Promise.all(keysUpTo(2000).map(countAll))
    expect(new Set(counts.map((each) => each.sort().join()))).toEqual(new Set(['1,2,3,4']))
  })
})
