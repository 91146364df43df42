import { describe, expect, test } from 'vitest'
import { ownMemcached } from '../memcached/support/clients'
import { startApp } from './support/apps'
import { FROZEN, KILLED } from './support/outages'
import { sourceOf } from './support/source'
import { routesFor, WAYS } from './support/ways'

describe.each([KILLED, FROZEN])('promise 3, invalidation wins: with memcached $name', (outage) => {
  test.each(WAYS)('$name rejects, naming the server, yet applies in its own app', async (way) => {
    const memcached = await ownMemcached()
    const source = sourceOf('first')
    const app = await startApp({ servers: memcached.address, client: { timeout: '200ms' } }, routesFor(source))
    const read = () => way.read(app, source)
    const edit = (value) => {
      source.value = value
      return expect(way.invalidate(app.smartCache)).rejects.toMatchObject({
        code: 'FST_DOGPILE_STORE_UNAVAILABLE',
        message: expect.stringContaining(memcached.address),
      })
    }
    await read()
    await outage.begin(memcached)

    // The first edit meets a local copy, and the second a generation in flight.
    await edit('second')
    const doomed = await source.holdLoadOf(read)
    await edit('third')
    const during = read()
    await doomed.finish()

    expect([await during, await read()]).toEqual(['third', 'third'])
    expect(source.loads).toBe(3)
  })
})
