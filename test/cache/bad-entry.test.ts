import { randomBytes } from 'node:crypto'
import * as zlib from 'node:zlib'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { portableCrc32 } from '../../src/base/crc32'
import { encodeHead, holdsHead } from '../../src/cache/format/head'
import { dumpItems } from '../support/dump'
import { startMemcached } from '../support/memcached'
import { startApp, unreachable } from '../support/stores'

let memcached
beforeAll(async () => {
  memcached = await startMemcached()
})
afterAll(() => memcached.stop())

const client = { timeout: '10s', connectTimeout: '10s' }
const start = (options) => startApp({ servers: memcached.address, client, ...options })
const policy = { ttl: 60, tags: ['t'] }
const flipLast = (bytes) => Buffer.concat([bytes.subarray(0, -1), Buffer.from([bytes.at(-1) ^ 1])])
const nextVersion = (bytes) => Buffer.concat([bytes.subarray(0, 2), Buffer.from([bytes[2] + 1]), bytes.subarray(3)])

/** Stores `value`, then passes the items whose keys match through `damage`. Undefined deletes. */
async function storeDamaged(value, pattern, damage) {
  const writer = await start()
  const { client } = writer.smartCache
  await client.flush()
  await writer.smartGet('other', policy, () => 'of another key')
  const [foreign] = (await dumpItems(memcached)).filter(({ key }) => key.includes(':h:'))
  await writer.smartGet('k', policy, () => value)
  const items = (await dumpItems(memcached)).filter(({ key }) => pattern.test(key))
  expect(items).not.toEqual([])
  for (const { key, value } of items) {
    const damaged = damage(value, foreign.value)
    await (damaged ? client.set(key, damaged) : client.delete(key))
  }
  return writer
}

describe('promise 7, a bad entry is a miss', () => {
  test.each([
    ['a truncated head', 'small', /:h:/, (bytes) => bytes.subarray(0, -1)],
    ['a flipped bit', 'small', /:h:/, flipLast],
    ['an unknown format version', 'small', /:h:/, nextVersion],
    ["another key's head", 'small', /:h:/, (_, foreign) => foreign],
    ['an evicted tag', 'small', /:t:/, () => undefined],
    ['an evicted chunk', 'large', /:c:.*:1$/, () => undefined],
    ['a truncated chunk', 'large', /:c:.*:0$/, (bytes) => bytes.subarray(1)],
    ['a flipped bit in a chunk', 'large', /:c:.*:2$/, flipLast],
  ])('%s', async (_, size, pattern, damage) => {
    await storeDamaged(size === 'large' ? randomBytes(1_200_000) : 'old', pattern, damage)
    expect(await (await start()).smartGet('k', policy, ({ previous }) => previous ?? 'new')).toBe('new')
    expect(await (await start()).smartGet('k', policy, unreachable)).toBe('new')
  })

  test.each([
    ['a flipped bit', flipLast],
    ['a cut', (bytes) => bytes.subarray(0, 5)],
  ])('%s in a head that the app has read whole before', async (_, damage) => {
    const app = await start({ local: false })
    const { client } = app.smartCache
    await client.flush()
    for (let reads = 0; reads < 3; reads++) expect(await app.smartGet('k', policy, () => 'old')).toBe('old')
    const head = (await dumpItems(memcached)).find(({ key }) => key.includes(':h:'))
    await client.set(head.key, damage(head.value))
    expect(await app.smartGet('k', policy, () => 'new')).toBe('new')
  })

  test.each(['junk', '', '123', '1234567890123456789'])('every item overwritten with %o', async (junk) => {
    const app = await storeDamaged('old', /./, () => Buffer.from(junk))
    expect(await app.smartGet('k', policy, () => 'new')).toBe('new')
    expect(await (await start()).smartGet('k', policy, unreachable)).toBe('new')
    await app.smartCache.invalidateTags('t')
    expect(await app.smartGet('k', policy, () => 'newer')).toBe('newer')
  })
})

test('the checksum for old Node versions is CRC-32', () => {
  const bytes = randomBytes(1000)
  expect(portableCrc32(Buffer.from('123456789'))).toBe(0xcbf43926)
  expect(portableCrc32(bytes)).toBe(zlib.gzipSync(bytes).subarray(-8).readUInt32LE())
})

test('only the very head that was read before passes for it', () => {
  const times = { createdAt: 0, took: 0, ttl: 1, life: 1 }
  const encode = (id, soft = false) =>
    encodeHead('name', { id, kind: 'stored', soft, tags: [], times }, Buffer.from('v'))
  const { head, bytes } = encode('old')
  const sameChecksum = encode('new').bytes.fill(bytes.subarray(3, 7), 3, 7)
  const candidates = [bytes, encode('new').bytes, sameChecksum, encode('old', true).bytes, bytes.subarray(0, 5)]
  expect(candidates.map((each) => holdsHead('name', each, head))).toEqual([true, false, false, false, false])
})
