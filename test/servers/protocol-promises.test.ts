import { describe, expect, test } from 'vitest'
import { startApps } from '../fleet/support/apps'
import { clientFor, codeOf, keysUpTo, ownMemcached, PROTOCOLS, textOf } from '../memcached/support/clients'
import { tap } from '../memcached/support/local-server'
import { rewriting } from '../memcached/support/network'
import { manualGenerator, stopClock, waiting } from '../support/stores'

test.each(['its ttl', 'a soft delete'])(
  'where touch changes the cas, a key that is stale by %s is still generated once, and stored',
  async (cause) => {
    let touches = 0
    const { address } = await rewriting(await ownMemcached(), (commands) =>
      commands.replace(
        /^touch (\S+) \d+\r\n/gm,
        (touch, key) => ++touches && `${touch}append ${key} 0 0 0 noreply\r\n\r\n`,
      ),
    )
    const [holder, waiter, late] = await startApps(3, { servers: address, client: { protocol: 'text' } })
    const policy = { ttl: '1h', staleTtl: 0 }
    const advance = stopClock()
    await holder.smartGet('key', policy, () => 'old')
    if (cause === 'its ttl') advance(3_600_001)
    else await holder.smartCache.delete('key', { soft: true })

    const generate = manualGenerator()
    const answers = [holder.smartGet('key', policy, generate)]
    const run = await generate.run(0)
    const before = touches
    answers.push(waiter.smartGet('key', policy, () => 'a second generation'))
    await waiting(waiter)
    expect(touches).toBeGreaterThan(before)
    run.open('new')

    expect(await Promise.all(answers)).toEqual(['new', 'new'])
    expect(await late.smartGet('key', policy, () => 'not stored')).toBe('new')
  },
)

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
