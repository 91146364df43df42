import { randomBytes } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { ownMemcached } from '../memcached/support/clients'
import { startFleet } from '../support/fleet'
import { startApps } from './support/apps'
import { PATIENT } from './support/deadlines'

describe('promise 1, once', () => {
  test('a 5 MB value is a hit in another process, on a memcached with its default limit of 1 MB', async () => {
    const { nodes } = await startFleet(2, { servers: (await ownMemcached()).address, client: PATIENT })
    const value = randomBytes(5_000_000)
    const get = ({ app }, generated) => app.smartGet('file', '1h', () => generated)

    await nodes[0].run(get, value)

    expect(value.equals(await nodes[1].run(get, Buffer.from('generated again')))).toBe(true)
  })

  test.each(['binary', 'text'])('values of any size are shared under an item limit of 4 KB (%s)', async (protocol) => {
    const { address } = await ownMemcached({ args: ['-I', '4k', '-o', 'slab_chunk_max=2048'] })
    const [writer, reader] = await startApps(2, { servers: address, client: { protocol } })

    for (const bytes of [100, 3900, 4096, 10_000, 1_000_000]) {
      const value = randomBytes(bytes)
      await writer.smartGet(bytes, '1h', () => value)
      expect(value.equals(await reader.smartGet(bytes, '1h', () => Buffer.from('generated again')))).toBe(true)
    }
    expect(writer.logs).toEqual([])
  })
})
