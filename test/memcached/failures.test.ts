import { randomBytes } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { until } from '../support/until'
import { clientFor, codeOf, keysUpTo, ownMemcached, ownMemcacheds, PROTOCOLS, textOf } from './support/clients'
import { localServer, tap } from './support/local-server'

const answers = (client) => until(async () => (await codeOf(client.ping())) === 'ok')

describe.each(PROTOCOLS)('failures over %s', (protocol) => {
  test('a dead server fails commands with CONNECTION, not at their deadline, and is used again on its return', async () => {
    const server = await ownMemcached()
    const client = clientFor({ servers: server.address, protocol, timeout: '1h' })
    await client.ping()
    await server.stop()
    for (let round = 0; round < 5; round++) {
      await expect(client.get('key')).rejects.toMatchObject({ code: 'CONNECTION', server: server.address })
    }
    await server.start()
    await answers(client)
  })

  test('against a frozen server every command times out, and no late reply reaches another caller', async () => {
    const server = await ownMemcached()
    const keys = keysUpTo(200)
    const seeder = clientFor({ servers: server.address })
    await Promise.all(keys.map((key) => seeder.set(key, key)))
    const client = clientFor({ servers: server.address, protocol, timeout: '100ms' })
    await server.freeze()
    await until(async () => (await codeOf(client.ping())) === 'TIMEOUT')
    const calls = []
    await until(() => calls.push(codeOf(client.get(keys[calls.length]))) === 30)
    expect(new Set(await Promise.all(calls))).toEqual(new Set(['TIMEOUT']))
    await server.thaw()
    const items = await until(() => client.getMany(keys).catch(() => undefined))
    expect(items.map(({ value }) => value.toString())).toEqual(keys)
  })

  test('a connection cut in the middle of a value repeats the read, and never a write that counts', async () => {
    const server = await ownMemcached()
    const direct = clientFor({ servers: server.address })
    const value = randomBytes(2000)
    await direct.set('key', value)
    await direct.set('n', '0')
    const cut = await tap(server, (bytes, socket, number) =>
      number === 0 ? socket.end(bytes.subarray(0, 1000)) : socket.write(bytes),
    )
    const client = clientFor({ servers: cut.address, protocol })
    const [item, ...others] = await Promise.all([
      client.get('key'),
      codeOf(client.increment('n')),
      codeOf(client.add('lock', 'mine')),
      codeOf(client.set('other', 'v')),
      textOf(client, 'other'),
    ])
    expect(item.value).toEqual(value)
    expect(others).toEqual(['CONNECTION', 'CONNECTION', 'ok', 'v'])
    expect(Number(await textOf(direct, 'n'))).toBeLessThanOrEqual(1)
  })

  test.each([0, 4])('with retries: %i, a read is sent that many more times and no more', async (retries) => {
    const rude = await localServer((socket) => socket.once('data', () => socket.destroy()))
    const client = clientFor({ servers: rude.address, protocol, retries })
    expect(await codeOf(client.get('key'))).toBe('CONNECTION')
    expect(rude.sockets).toHaveLength(retries + 1)
  })

  test("another request's reply closes the connection, and reaches nobody", async () => {
    const server = await ownMemcached()
    let first
    const replay = await tap(server, (bytes, socket, number) => {
      first ??= bytes
      socket.write(number === 0 ? first : bytes)
    })
    const direct = clientFor({ servers: server.address })
    await Promise.all(['a', 'b', 'c'].map((key) => direct.set(key, key)))
    const client = clientFor({ servers: replay.address, protocol })
    expect(await textOf(client, 'a')).toBe('a')
    expect(await Promise.all([codeOf(client.get('b')), textOf(client, 'c')])).toEqual(['PROTOCOL', 'c'])
    expect(replay.sockets).toHaveLength(2)
  })

  test('a full server that may not evict answers SERVER, and the connection goes on', async () => {
    const server = await ownMemcached({ args: ['-m', '2', '-M'] })
    const client = clientFor({ servers: server.address, protocol })
    const codes = await Promise.all(keysUpTo(100).map((key) => codeOf(client.set(key, Buffer.alloc(100_000)))))
    expect(new Set(codes)).toEqual(new Set(['ok', 'SERVER']))
    expect((await client.get('key:0')).value).toHaveLength(100_000)
    expect(client.poolStats().created).toBe(1)
  })
})

test("one dead server of three fails only its own keys, and they don't move", async () => {
  const servers = await ownMemcacheds(3)
  const client = clientFor({ servers: servers.map(({ address }) => address) })
  const keys = keysUpTo(60)
  await Promise.all(keys.map((key) => client.set(key, key)))
  const onDead = await clientFor({ servers: servers[0].address }).getMany(keys)
  await servers[0].stop()
  const codes = await Promise.all(keys.map((key) => codeOf(client.set(key, key))))
  expect(codes).toEqual(onDead.map((item) => (item ? 'CONNECTION' : 'ok')))
  await expect(client.flush()).rejects.toMatchObject({ server: servers[0].address })
  expect(await client.get(keys[onDead.indexOf(undefined)])).toBeUndefined()
})

test('a server that hangs up on everyone is not redialled for every command', async () => {
  const rude = await localServer((socket) => socket.once('data', () => socket.destroy()))
  const client = clientFor({ servers: rude.address })
  for (let round = 0; round < 200; round++) expect(await codeOf(client.get('key'))).toBe('CONNECTION')
  expect(rude.sockets.length).toBeLessThan(50)
})
