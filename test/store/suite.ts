import { randomBytes, randomUUID } from 'node:crypto'
import { expect, test } from 'vitest'
import { Operations } from '../../src/store/operation'
import { expiryFor } from '../../src/store/store'
import { until } from '../support/until'

export const bytes = (text) => Buffer.from(text)
export const read = async (shard, key) => (await shard.get(key))?.value.toString()
export const readAll = (shard, keys) => Promise.all(keys.map((key) => shard.get(key)))
/** Sends each operation as it is given. */
export const shardOf = (store) =>
  new Operations((operation) => operation.goesWith(store.shardFor('any').send([operation])))

/** What the cache needs of every store. `open` gives one for the test. */
export function storeSuite(open) {
  const fresh = async () => ({ shard: shardOf(await open()), key: randomUUID() })

  test('gives back any bytes, in the order asked for', async () => {
    const { shard, key } = await fresh()
    const value = Buffer.concat([bytes('\r\nEND\r\n'), randomBytes(100_000)])
    await shard.set(key, value, 0)
    await shard.set(`${key}e`, Buffer.alloc(0), 0)
    const items = await readAll(shard, [`${key}e`, `${key}missing`, key])
    expect(items.map((item) => item?.value.toString('hex'))).toEqual(['', undefined, value.toString('hex')])
  })

  test('lets one of many adds win', async () => {
    const { shard, key } = await fresh()
    const wins = await Promise.all(
      Array.from({ length: 20 }, (_, index) => shard.writeOver(key, undefined, bytes(`${index}`), 0)),
    )
    expect(wins.filter(Boolean)).toHaveLength(1)
    expect(await read(shard, key)).toBe(`${wins.indexOf(true)}`)
  })

  test('refuses a cas after a write or a delete, but not after a touch', async () => {
    const { shard, key } = await fresh()
    await shard.set(key, bytes('a'), 0)
    const first = await shard.get(key)
    expect(await shard.touch(key, 100)).toBe(true)
    expect(await shard.writeOver(key, first, bytes('b'), 0)).toBe(true)
    expect(await shard.writeOver(key, first, bytes('c'), 0)).toBe(false)
    const second = await shard.get(key)
    await shard.delete(key)
    expect(await shard.writeOver(key, second, bytes('d'), 0)).toBe(false)
    expect(await shard.touch(key, 100)).toBe(false)
  })

  test('applies the operations of one round trip in their order, and tells its time', async () => {
    const shard = (await open()).shardFor('any')
    const key = randomUUID()
    const trip = []
    const gather = new Operations((operation) => trip.push(operation))
    gather.writeOver(key, undefined, bytes('a'), 0, 7)
    gather.append(key, bytes('b'))
    const reading = gather.get(key)
    const before = Date.now()
    await shard.send(trip)
    expect(reading.result).toMatchObject({ value: bytes('ab'), flags: 7 })
    expect(shard.isOrdered).toBe(true)
    // memcached rounds its start-up time, and then its uptime, down to seconds.
    expect(shard.time().latest).toBeGreaterThan(before - 2000)
    expect(shard.time().earliest).toBeLessThanOrEqual(Date.now() + 1000)
  })

  test('tells the cas of what it stores, or says that it does not', async () => {
    const shard = (await open()).shardFor('any')
    const send = new Operations((operation) => operation.goesWith(shard.send([operation])))
    const key = randomUUID()
    for (const text of ['added', 'replaced']) {
      const seen = await send.get(key)
      const [won, lost] = [text, 'too late'].map((each) => send.writeOver(key, seen, bytes(each), 0, 7))
      await Promise.all([won, lost])
      expect(won.item).toEqual(shard.tellsCas ? await send.get(key) : undefined)
      expect(lost.item).toBeUndefined()
    }
  })

  test('appends only to what is there', async () => {
    const { shard, key } = await fresh()
    expect(await shard.append(key, bytes('x'))).toBe(false)
    await shard.set(key, bytes('a'), 0)
    expect(await shard.append(key, bytes('b'))).toBe(true)
    expect(await read(shard, key)).toBe('ab')
  })

  test('counts past 2^53, and starts a counter only when told where', async () => {
    const { shard, key } = await fresh()
    expect(await shard.increment(key)).toBeUndefined()
    expect(await shard.increment(key, 1n << 62n)).toBe(1n << 62n)
    expect(await shard.increment(key, 5n)).toBe((1n << 62n) + 1n)
    expect(await read(shard, key)).toBe(String((1n << 62n) + 1n))
  })

  test('takes junk for a missing counter', async () => {
    const { shard, key } = await fresh()
    await shard.set(key, bytes('junk'), 0)
    expect(await shard.increment(key, 7n)).toBe(7n)
    await shard.set(key, bytes('junk'), 0)
    expect(await shard.increment(key)).toBeUndefined()
    expect(await read(shard, key)).toBeUndefined()
  })

  test('expires an item, but not one that was touched or has months to live', async () => {
    const { shard, key } = await fresh()
    await shard.set(`${key}touched`, bytes('a'), 2)
    await shard.touch(`${key}touched`, 0)
    await shard.set(`${key}long`, bytes('b'), expiryFor(90 * 86_400_000))
    await shard.set(key, bytes('c'), 2)
    expect(await read(shard, key)).toBe('c')
    await until(async () => (await read(shard, key)) === undefined)
    expect([await read(shard, `${key}touched`), await read(shard, `${key}long`)]).toEqual(['a', 'b'])
  })
}
