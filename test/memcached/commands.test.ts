import { randomBytes } from 'node:crypto'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { startMemcached } from '../support/memcached'
import { until } from '../support/until'
import { clientFor, codeOf, keysUpTo, PROTOCOLS, textOf } from './support/clients'

const MAX_UINT64 = 2n ** 64n - 1n

describe.each(PROTOCOLS)('commands over %s', (protocol) => {
  let server
  let client
  beforeAll(async () => {
    server = await startMemcached({ args: ['-I', '4m'] })
  })
  afterAll(() => server.stop())
  beforeEach(async () => {
    client = clientFor({ servers: server.address, protocol })
    await client.flush()
  })

  test('a value comes back byte for byte, with its flags and a cas', async () => {
    const values = [Buffer.alloc(0), Buffer.from('\r\nEND\r\n'), randomBytes(5000), randomBytes(3_000_000)]
    for (const value of values) {
      expect(await client.set('key', value, { flags: 2 ** 32 - 1 })).toBe(true)
      const item = await client.get('key')
      expect(item.value.equals(value)).toBe(true)
      expect(item.flags).toBe(2 ** 32 - 1)
      expect(item.cas).toBeGreaterThan(0n)
    }
    expect(await client.get('missing')).toBeUndefined()
  })

  test('keys and strings are UTF-8, and read the same over the other protocol', async () => {
    const other = clientFor({ servers: server.address, protocol: PROTOCOLS.find((each) => each !== protocol) })
    for (const key of ['voilà:鍵:🔑', 'é'.repeat(125), 'k'.repeat(250)]) {
      await client.set(key, 'größe')
      expect(await textOf(other, key)).toBe('größe')
    }
  })

  test('neither the buffer given nor the one returned is shared with the client', async () => {
    const given = Buffer.from('first')
    const stored = client.set('key', given)
    given.fill('x')
    await stored
    const { value } = await client.get('key')
    await client.set('key', 'later')
    await client.get('key')
    expect(value.toString()).toBe('first')
  })

  test('getMany answers in order, with gaps and repeats', async () => {
    const keys = keysUpTo(3000)
    await Promise.all(keys.map((key, index) => index % 3 && client.set(key, key)))
    const items = await client.getMany([...keys, keys[1]])
    expect(items.map((item) => item?.value.toString())).toEqual([
      ...keys.map((key, index) => (index % 3 ? key : undefined)),
      keys[1],
    ])
    expect(items[1]).toEqual(await client.get(keys[1]))
    expect(await client.getMany([])).toEqual([])
  })

  test('getInto fills the target, and leaves alone one that is too small', async () => {
    const value = randomBytes(600_000)
    await client.set('key', value)
    const small = Buffer.alloc(value.length - 1)
    const large = Buffer.alloc(value.length + 1)
    const results = [codeOf(client.getInto('key', small)), client.getInto('key', large), client.getInto('no', small)]
    expect(await Promise.all(results)).toEqual(['TOO_LARGE', value.length, undefined])
    expect(large.equals(Buffer.concat([value, Buffer.of(0)]))).toBe(true)
    expect(small.equals(Buffer.alloc(small.length))).toBe(true)
  })

  test('add, replace, append, prepend and delete depend on whether the key is there', async () => {
    for (const verb of ['replace', 'append', 'prepend']) expect(await client[verb]('key', 'x')).toBe(false)
    expect(await client.add('key', 'a')).toBe(true)
    expect(await client.add('key', 'x')).toBe(false)
    expect(await client.replace('key', 'b', { flags: 7 })).toBe(true)
    expect(await client.append('key', '>')).toBe(true)
    expect(await client.prepend('key', '<')).toBe(true)
    expect(await client.get('key')).toMatchObject({ value: Buffer.from('<b>'), flags: 7 })
    expect(await client.delete('key')).toBe(true)
    expect(await client.delete('key')).toBe(false)
  })

  test('cas stores only over the item that was read', async () => {
    await client.set('key', 'a')
    const { cas } = await client.get('key')
    expect(await client.cas('key', 'x', cas + 2n ** 32n)).toBe('changed')
    expect(await client.cas('key', 'b', cas, { flags: 3 })).toBe('stored')
    expect(await client.cas('key', 'x', cas)).toBe('changed')
    expect(await client.cas('missing', 'x', cas)).toBe('missing')
    expect(await client.get('key')).toMatchObject({ value: Buffer.from('b'), flags: 3 })
  })

  test('counters have all 64 bits, wrap upwards and stop at zero', async () => {
    expect(await client.increment('n')).toBeUndefined()
    expect(await client.decrement('n')).toBeUndefined()
    expect(await client.increment('n', 5, { initial: 2n ** 63n })).toBe(2n ** 63n)
    expect(await client.increment('n', 2n ** 63n - 1n, { initial: 0 })).toBe(MAX_UINT64)
    expect(await client.increment('n', 11)).toBe(10n)
    expect(await client.decrement('n')).toBe(9n)
    expect(await client.decrement('n', 100)).toBe(0n)
    expect(await client.decrement('other', 1, { initial: 4 })).toBe(4n)
    await client.set('word', 'abc')
    expect(await codeOf(client.increment('word', 1, { initial: 0 }))).toBe('NOT_NUMERIC')
    expect(await textOf(client, 'word')).toBe('abc')
  })

  test('a command sees the counter that an earlier one is still creating', async () => {
    const count = () => client.increment('n', 1, { initial: 5 })
    expect(await Promise.all([count(), textOf(client, 'n'), count()])).toEqual([5n, '5', 6n])
  })

  test('an oversized cas leaves the item as it was', async () => {
    await client.set('key', 'old')
    const item = await client.get('key')
    expect(await codeOf(client.cas('key', Buffer.alloc(5_000_000), item.cas))).toBe('TOO_LARGE')
    expect(await client.get('key')).toEqual(item)
  })

  test('an oversized value is TOO_LARGE, and the connection goes on', async () => {
    const results = [codeOf(client.set('big', Buffer.alloc(5_000_000))), client.set('key', 'v'), textOf(client, 'key')]
    expect(await Promise.all(results)).toEqual(['TOO_LARGE', true, 'v'])
    expect(client.poolStats().created).toBe(1)
  })

  test('a ttl of any length is kept: a fraction expires, and months and centuries do not', async () => {
    const lasting = [0, '30d', '31d', '90d', '100y', Infinity]
    for (const ttl of lasting) await client.set(`ttl:${ttl}`, 'v', { ttl })
    await client.set('touched-long', 'v', { ttl: 2 })
    expect(await client.touch('touched-long', '90d')).toBe(true)
    await client.set('touched-short', 'v')
    expect(await client.touch('touched-short', 2)).toBe(true)
    expect(await client.touch('missing', 1)).toBe(false)
    await client.set('fraction', 'v', { ttl: '1ms' })
    await client.increment('counter', 1, { initial: 0, ttl: 1 })

    await until(async () => !(await client.getMany(['fraction', 'counter', 'touched-short'])).some(Boolean))
    expect(await client.getMany(['touched-long', ...lasting.map((ttl) => `ttl:${ttl}`)])).not.toContain(undefined)
  })

  test('ping and serverStats reach the server', async () => {
    await client.ping()
    const stats = await client.serverStats()
    expect(Object.keys(stats)).toEqual([server.address])
    expect(stats[server.address].version).toMatch(/^\d+\.\d+/)
    expect(await client.clusterConfig()).toBeUndefined()
  })

  test('flush empties the server, at once or after its delay', async () => {
    await client.set('key', 'v')
    await client.flush()
    expect(await client.get('key')).toBeUndefined()
    const [, , before] = await Promise.all([client.set('key', 'v'), client.flush({ delay: 3 }), textOf(client, 'key')])
    expect(before).toBe('v')
    await until(async () => !(await client.get('key')))
  })
})
