import { expect, test, vi } from 'vitest'
import { fail, manualGenerator, unreachable } from '../../support/stores'
import { gate } from '../../support/until'
import { isRecent, LAGGING } from './replica-lag'

const POLICY = { ttl: '1h', tags: ['prices'] }

/** Begins a transaction, and leaves it open once `work` is done. `end()` resolves as the transaction does. */
export async function begin({ smartCache }, work) {
  const [done, ending] = [gate(), gate()]
  const whole = smartCache.transaction(async () => {
    done.open(await work())
    return ending.promise
  })
  whole.catch(done.fail)
  return { result: await done.promise, end: (value) => ending.open(value) ?? whole }
}

export function transactionSuite(start) {
  /** Resolves with what each kind of read gives. */
  function readerOf(app, source) {
    const load = () => source.value
    app.get('/page', { config: { cache: POLICY } }, async () => load())
    app.get('/sent', (_, reply) => reply.cached('sent', POLICY, load))
    return async () => [
      await app.smartGet('price', POLICY, load),
      await app.smartGet('price', { ...POLICY, version: 2, background: true }, load),
      ...(await app.smartGetMany(['a', 'b'], POLICY, (keys) => new Map(keys.map((key) => [key, load()])))),
      (await app.inject('/page')).body,
      (await app.inject('/sent')).body,
    ]
  }
  const all = (value) => Array(6).fill(value)

  test('a read runs its own generator, and stores nothing', async () => {
    const [app, source] = [await start(), { value: 'uncommitted' }]
    const read = readerOf(app, source)
    expect(await app.smartCache.transaction(read)).toEqual(all('uncommitted'))
    source.value = 'committed'
    expect(await read()).toEqual(all('committed'))
    source.value = 'uncommitted'
    expect(await app.smartCache.transaction(read)).toEqual(all('uncommitted'))
    expect(await app.smartCache.transaction(() => app.smartCache.peek('price'))).toBeUndefined()
    expect(await read()).toEqual(all('committed'))
  })

  test('a read waits for no lock or slot, and holds none', async () => {
    const app = await start({ maxGenerations: 1 })
    const [outside, inside] = [manualGenerator(), manualGenerator()]
    const own = app.smartCache.transaction(() => app.smartGet('price', inside))
    await inside.run(0)
    const shared = app.smartGet('price', outside)
    await outside.run(0)
    const both = () => Promise.all(['price', 'other'].map((key) => app.smartGet(key, () => 'own')))
    expect(await app.smartCache.transaction(both)).toEqual(['own', 'own'])
    inside.runs[0].open('uncommitted')
    outside.runs[0].open('committed')
    expect([await own, await shared, app.smartCache.stats().waits]).toEqual(['uncommitted', 'committed', 0])
  })

  test('a failure gets no old value, is not remembered, and no remembered one is thrown', async () => {
    const app = await start({ defaults: { errorTtl: '1h', staleIfError: '1h' } })
    const { transaction } = app.smartCache
    await app.smartGet('price', () => 'old')
    await app.smartCache.delete('price', { soft: true })
    for (const key of ['price', 'cold']) await expect(transaction(() => app.smartGet(key, fail))).rejects.toThrow()
    expect(await app.smartGet('cold', () => 'made')).toBe('made')
    await expect(app.smartGet('broken', fail)).rejects.toThrow()
    expect(await transaction(() => app.smartGet('broken', () => 'own'))).toBe('own')
  })

  test.each([
    ['delete', (cache) => cache.delete('price')],
    ['a soft delete', (cache) => cache.delete('price', { soft: true })],
    ['invalidateTags', (cache) => cache.invalidateTags('prices')],
    ['clear', (cache) => cache.clear()],
    ['set', (cache) => cache.set('price', 'uncommitted', POLICY)],
    ['refresh', (cache) => cache.refresh('price', POLICY, () => 'uncommitted')],
  ])('%s is sent at the end, and reaches what was stored meanwhile', async (_, write) => {
    const app = await start()
    const heard = vi.fn()
    app.smartCache.on('invalidation', heard)
    const read = (value) =>
      Promise.all([undefined, 2].map((version) => app.smartGet('price', { ...POLICY, version }, () => value)))
    const open = await begin(app, () => write(app.smartCache))
    expect([await read('old'), await read('new'), heard.mock.calls]).toEqual([['old', 'old'], ['old', 'old'], []])
    expect(await open.end('result')).toBe('result')
    expect([await read('new'), heard.mock.calls.length]).toEqual([['new', 'new'], 1])
  })

  test('a purge is sent after a failure too, and the error is its own', async () => {
    const [app, source, error] = [await start(), { value: 'old' }, new Error('No answer to COMMIT')]
    app.get('/', { config: { cache: POLICY } }, async () => source.value)
    await app.inject('/')
    source.value = 'new'
    const failing = app.smartCache.transaction(() => app.smartCache.purge('/').then(() => Promise.reject(error)))
    await expect(failing).rejects.toBe(error)
    expect((await app.inject('/')).body).toBe('new')
  })

  test('an inner transaction joins the outer one, even if it fails', async () => {
    const app = await start()
    const { transaction, set, peek } = app.smartCache
    await set('price', 'old')
    const open = await begin(app, () => transaction(() => app.smartCache.delete('price').then(fail)).catch(() => {}))
    expect(await peek('price')).toMatchObject({ value: 'old' })
    await open.end()
    expect(await peek('price')).toBeUndefined()
  })

  test('a call that comes after the end is an ordinary one, while other transactions are open', async () => {
    const [app, later] = [await start(), gate()]
    const other = await begin(app, () => {})
    const { stray } = await app.smartCache.transaction(() => ({
      stray: later.promise.then(() => app.smartCache.set('price', 'set')),
    }))
    later.open()
    await stray
    expect(await app.smartGet('price', unreachable)).toBe('set')
    await other.end()
  })

  test('it covers every cache in the process', async () => {
    const [app, tenant] = [await start(), await start()]
    await tenant.smartCache.set('price', 'old')
    const open = await begin(app, () => tenant.smartCache.delete('price').then(() => tenant.smartGet('price', () => 1)))
    expect([open.result, await tenant.smartGet('price', unreachable)]).toEqual([1, 'old'])
    await open.end()
    expect(await tenant.smartCache.peek('price')).toBeUndefined()
  })

  test('with nested, an entry depends on what its generator read in a transaction', async () => {
    const app = await start({ nested: true })
    const { transaction } = app.smartCache
    const page = (value) => app.smartGet('page', () => transaction(() => app.smartGet('price', () => value)))
    expect([await page('old'), await page('new')]).toEqual(['old', 'old'])
    await transaction(() => app.smartCache.delete('price'))
    expect(await page('new')).toBe('new')
  })

  test('the window of replicaLag opens at the end, and a read in a transaction knows of it', async () => {
    const app = await start(LAGGING)
    const read = () => app.smartCache.transaction(() => app.smartGet('price', isRecent))
    const open = await begin(app, () => app.smartCache.delete('price'))
    expect(await read()).toBe(false)
    await open.end()
    expect(await read()).toBe(true)
  })

  test('100 transactions at once each send their own 20 invalidations', async () => {
    const app = await start()
    const keys = Array.from({ length: 2000 }, (_, id) => id)
    const read = (value) => app.smartGetMany(keys, (ids) => new Map(ids.map((id) => [id, value])))
    await read('old')
    const edit = async (first) => {
      for (let id = first; id < keys.length; id += 100) await app.smartCache.delete(id)
    }
    const open = await Promise.all(keys.slice(0, 100).map((first) => begin(app, () => edit(first))))
    await Promise.all(open.map(({ end }, index) => index % 2 && end()))
    expect(await read('new')).toEqual(keys.map((id) => (id % 2 ? 'new' : 'old')))
    await Promise.all(open.map(({ end }) => end()))
  })
}
