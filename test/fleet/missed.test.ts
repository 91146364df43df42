import { describe, expect, test } from 'vitest'
import { ownMemcached } from '../memcached/support/clients'
import { between } from '../memcached/support/network'
import { until } from '../support/until'
import { startApp, times } from './support/apps'
import { sourceOf } from './support/source'
import { routesFor, WAYS } from './support/ways'

const UNAVAILABLE = { code: 'FST_DOGPILE_STORE_UNAVAILABLE' }

/** `app` reaches memcached over a line that can be cut, so that the server keeps its items. `other` has its own. */
async function setUp() {
  const memcached = await ownMemcached()
  const line = { isCut: false }
  const relay = await between(memcached, (socket, upstream) => {
    socket.on('data', (bytes) => (line.isCut ? socket.destroy() : upstream.write(bytes)))
    upstream.pipe(socket)
  })
  const source = sourceOf('old')
  const app = await startApp({ servers: relay.address }, routesFor(source))
  const other = await startApp({ servers: memcached.address }, routesFor(source))
  const isBack = () => until(() => app.logs.some(({ msg }) => msg.includes('is back')))
  return { line, source, app, other, isBack, server: relay.address }
}

describe('an invalidation that missed a server', () => {
  test.each(WAYS)('$name rejects, and is repeated before the server is trusted again', async (way) => {
    const { line, source, app, other, isBack, server } = await setUp()
    const events = []
    app.smartCache.on('repeatedInvalidation', (event) => events.push(event))
    await way.read(app, source)
    line.isCut = true
    source.value = 'new'
    await expect(way.invalidate(app.smartCache)).rejects.toMatchObject(UNAVAILABLE)
    expect(await way.read(other, source)).toBe('old')

    line.isCut = false
    await isBack()

    expect(events).toEqual([{ server, count: 1 }])
    expect([await way.read(other, source), await way.read(app, source)]).toEqual(['new', 'new'])
  })

  test('a set is repeated as a delete', async () => {
    const { line, app, other, isBack } = await setUp()
    await app.smartGet('k', () => 'old')
    line.isCut = true
    await expect(app.smartCache.set('k', 'set')).rejects.toMatchObject(UNAVAILABLE)
    line.isCut = false
    await isBack()
    expect(await other.smartGet('k', () => 'generated')).toBe('generated')
  })

  test('it is tried once more as the app closes', async () => {
    const { line, app, other } = await setUp()
    await app.smartGet('k', () => 'old')
    line.isCut = true
    await expect(app.smartCache.delete('k')).rejects.toMatchObject(UNAVAILABLE)
    line.isCut = false
    await app.close()
    expect(await other.smartCache.peek('k')).toBeUndefined()
  })

  test('if that fails too, the loss is logged', async () => {
    const { line, app } = await setUp()
    line.isCut = true
    await expect(app.smartCache.delete('k')).rejects.toMatchObject(UNAVAILABLE)
    await app.close()
    expect(app.logs.at(-1).msg).toContain('are lost')
  })

  test('past 10,000, the whole namespace is marked stale there, and that is logged', async () => {
    const { line, app, other, isBack } = await setUp()
    for (const key of [0, 'untouched']) await app.smartGet(key, () => 'old')
    line.isCut = true
    await times(10_001, (key) => app.smartCache.delete(key).catch(() => {}))
    line.isCut = false
    await isBack()

    expect(app.logs.filter(({ msg }) => msg.includes('too many invalidations'))).toHaveLength(1)
    expect(await other.smartCache.peek(0)).toBeUndefined()
    expect(await other.smartCache.peek('untouched')).toMatchObject({ value: 'old', fresh: false })
  })
})
