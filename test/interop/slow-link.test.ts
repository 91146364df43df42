import { setTimeout as pause } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { startApp } from '../fleet/support/apps'
import { serverLog } from '../fleet/support/outages'
import { clientFor, codeOf, keysUpTo, ownMemcached } from '../memcached/support/clients'
import { slowLink } from '../memcached/support/network'
import { until } from '../support/until'

const MBIT = 125_000
const keys = keysUpTo(2000)
const valueFor = (key) => key.padEnd(10_000, '.')

/** Resolves with how many keys had to be generated. */
async function askAll(app, some = keys) {
  let generated = 0
  const values = await app.smartGetMany(some, '1h', (missing) => {
    generated += missing.length
    return new Map(missing.map((key) => [key, valueFor(key)]))
  })
  expect(values.every((value, index) => value === valueFor(some[index]))).toBe(true)
  return generated
}

async function setUp(speed, timeout = '500ms') {
  const memcached = await ownMemcached()
  const link = await slowLink(memcached, speed)
  const near = await startApp({ servers: memcached.address })
  const far = await startApp({ servers: link.address, client: { timeout } })
  return { memcached, link, near, far }
}

describe('a server that is answering is not down', () => {
  test('2,000 values of 10 KB that are read at once over 100 Mbit/s are hits', async () => {
    const { near, far } = await setUp(100 * MBIT)
    await askAll(near)
    expect(await askAll(far)).toBe(0)
    expect(far.logs).toEqual([])
  })

  test('as many that are written at once are shared', async () => {
    const { near, far } = await setUp(100 * MBIT)
    await askAll(far)
    expect(far.logs).toEqual([])
    expect(await askAll(near)).toBe(0)
  })

  test('2,000 small values that miss at once over 2 Mbit/s are shared', async () => {
    const { near, far } = await setUp(2 * MBIT)
    const ask = (app, value) => app.smartGetMany(keys, '1h', (missing) => new Map(missing.map((key) => [key, value])))
    // Gets are quiet only once the server has shown itself to be memcached.
    await far.smartGet('first', 60, () => true)
    await ask(far, 'far')
    expect(far.logs).toEqual([])
    expect(new Set(await ask(near, 'near'))).toEqual(new Set(['far']))
  })

  test('an item that takes longer than the timeout to arrive is a hit', async () => {
    const { near, far } = await setUp(4 * MBIT)
    const value = Buffer.alloc(450_000, 'v')
    await near.smartGet('large', 60, () => value)
    expect(value.equals(await far.smartGet('large', 60, () => Buffer.alloc(0)))).toBe(true)
  })
})

test('a call that has waited for a busy connection to retire is given time on the next', async () => {
  const memcached = await ownMemcached()
  const { address } = await slowLink(memcached, 4 * MBIT)
  let lastOpened
  // Opening takes longer than a tick of the deadlines, as it does over any real distance.
  const afterConnect = ({ id }) => pause(100).then(() => (lastOpened = id))
  const pool = { maxLifetime: '1s', lifetimeJitter: 0, afterConnect }
  const far = await startApp({ servers: address, client: { timeout: '500ms', pool } })
  const batch = askAll(far, keys.slice(0, 150))
  await until(() => far.smartCache.client.poolStats().closedByLifetime > 0)
  await Promise.all([far.smartCache.delete('key'), batch])
  expect([far.logs, lastOpened > 1]).toEqual([[], true])
})

test('a server that only drips is down', async () => {
  const { link, near, far } = await setUp(100 * MBIT)
  await askAll(near, keys.slice(0, 10))
  await askAll(far, keys.slice(0, 1))
  // All nine would arrive well within the most that a busy connection is given.
  link.bytesPerSecond = 20_000
  expect(await askAll(far, keys.slice(1, 10))).toBe(9)
  expect(serverLog(far)[0]).toBe(`down ${link.address}`)
})

test("the client's own commands keep their deadline, however busy the connection", async () => {
  const memcached = await ownMemcached()
  await clientFor({ servers: memcached.address }).set('key', Buffer.alloc(900_000))
  const { address } = await slowLink(memcached, 8 * MBIT)
  expect(await codeOf(clientFor({ servers: address, timeout: '300ms' }).get('key'))).toBe('TIMEOUT')
})
