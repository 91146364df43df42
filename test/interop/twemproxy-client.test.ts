import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { clientFor, codeOf, keysUpTo, ownMemcacheds, textOf } from '../memcached/support/clients'
import { startTwemproxy } from './support/programs'

async function proxied(options) {
  const backends = await ownMemcacheds(3)
  const servers = await startTwemproxy(backends)
  return { backends, servers, client: clientFor({ servers, protocol: 'text', ...options }) }
}

test('every command with a key works through twemproxy, on one connection', async () => {
  const { client } = await proxied()
  const large = randomBytes(500_000)
  await client.ping()
  expect(await client.add('key', large, { flags: 9, ttl: '90d' })).toBe(true)
  const { value, flags, cas } = await client.get('key')
  expect([value.equals(large), flags]).toEqual([true, 9])
  const results = [
    client.cas('key', 'b', cas),
    client.cas('key', 'x', cas),
    client.replace('key', 'c'),
    client.append('key', '>'),
    client.prepend('key', '<'),
    client.touch('key', 60),
    textOf(client, 'key'),
    codeOf(client.increment('key')),
    client.delete('key'),
    codeOf(client.set('large', Buffer.alloc(2_000_000))),
    client.increment('n', 1, { initial: 2n ** 63n }),
    client.decrement('n', 2n ** 62n),
    client.set('empty', ''),
    textOf(client, 'empty'),
  ]
  const expected = [
    'stored',
    'changed',
    true,
    true,
    true,
    true,
    '<c>',
    'NOT_NUMERIC',
    true,
    'TOO_LARGE',
    2n ** 63n,
    2n ** 62n,
    true,
    '',
  ]
  expect(await Promise.all(results)).toEqual(expected)
  expect(client.poolStats().created).toBe(1)
})

test('clients that race to create a counter through twemproxy lose no count', async () => {
  const { servers } = await proxied()
  const clients = [1, 2, 3, 4].map(() => clientFor({ servers, protocol: 'text' }))
  for (const key of keysUpTo(200)) {
    const counts = await Promise.all(clients.map((client) => client.increment(key, 1, { initial: 1 })))
    expect(counts.sort()).toEqual([1n, 2n, 3n, 4n])
  }
})

test('a dead server behind twemproxy fails its own keys with SERVER', async () => {
  const { client, backends } = await proxied()
  await backends[0].stop()
  const codes = await Promise.all(keysUpTo(100).map((key) => codeOf(client.get(key))))
  expect(new Set(codes)).toEqual(new Set(['ok', 'SERVER']))
})

test('twemproxy hangs up on flush and serverStats', async () => {
  const { client } = await proxied()
  expect([await codeOf(client.flush()), await codeOf(client.serverStats())]).toEqual(['CONNECTION', 'CONNECTION'])
})

test('with no protocol given, text is found before the first command, which needs no retry', async () => {
  const { client } = await proxied({ protocol: undefined, retries: 0 })
  expect(await Promise.all([client.add('key', 'value'), client.increment('n', 1, { initial: 7 })])).toEqual([true, 7n])
})

test('the binary protocol fails through twemproxy, with a pointer to the option', async () => {
  const { client } = await proxied({ protocol: 'binary' })
  await expect(client.get('key')).rejects.toThrow('"protocol"')
})
