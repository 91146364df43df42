import { randomUUID } from 'node:crypto'
import { describe, expect, test, vi } from 'vitest'
import { fail, manualGenerator, stopClock, unreachable, waiting } from '../../support/stores'
import { until } from '../../support/until'

export const LAG = 5000
/** By so much the window may be longer than asked. */
const SLACK = 2000
export const LAGGING = { defaults: { ttl: '1h', replicaLag: `${LAG}ms` } }
const TAGGED = { tags: ['prices'] }
export const isRecent = ({ recentlyInvalidated }) => recentlyInvalidated
const notFound = () => Promise.reject(Object.assign(new Error('No such row'), { statusCode: 404 }))

/** Each way to read, which resolves with what `load(recentlyInvalidated)` gave when the entry was made. */
function readersOf(app, load) {
  const generate = (context) => load(isRecent(context))
  const ofBatch = (keys, { contextOf }) => new Map(keys.map((key) => [key, generate(contextOf(key))]))
  const page = async (request) => [load(isRecent(request.dogpile))]
  app.get('/page', { config: { cache: TAGGED } }, page)
  app.get('/headers', { config: { cache: { ...TAGGED, ttl: 'headers' } } }, (request, reply) => {
    reply.headers({ 'cache-control': 'max-age=3600, stale-while-revalidate=3600', etag: '"1"' })
    return page(request)
  })
  app.get('/sent', (_, reply) => reply.cached('price', TAGGED, (context) => [generate(context)]))
  const ask = (url) => async () => (await app.inject(url)).json()[0]
  return {
    'a value': () => app.smartGet('price', TAGGED, generate),
    'a version': () => app.smartGet('price', { ...TAGGED, version: 2 }, generate),
    'a background value': () => app.smartGet('price', { ...TAGGED, background: true }, generate),
    'a batch': async () => (await app.smartGetMany(['price'], TAGGED, ofBatch))[0],
    'reply.cached': ask('/sent'),
    'a page': ask('/page'),
    "ttl: 'headers'": ask('/headers'),
  }
}

const WRITES = {
  delete: (cache) => cache.delete('price'),
  invalidateTags: (cache) => cache.invalidateTags('prices'),
  clear: (cache) => cache.clear(),
  purge: (cache) => Promise.all([cache.purge('/page'), cache.purge('/headers')]),
}
const pairs = (readers, writes) => readers.flatMap((reader) => writes.map((write) => [reader, write]))
const CASES = [
  ...pairs(['a value', 'a version', 'a background value', 'a batch', 'reply.cached'], ['delete', 'invalidateTags']),
  ...pairs(['a page', "ttl: 'headers'"], ['purge', 'invalidateTags']),
  ...pairs(['a value', 'a page'], ['clear']),
]

/** `startBoth` gives the reader, and what invalidates. */
export function expectWindows(startBoth) {
  test.each(CASES)('%s made just after %s is shared until the lag is over, and then gone', async (reader, write) => {
    const advance = stopClock()
    const [app, writer] = await startBoth()
    let runs = 0
    const read = readersOf(app, (recent) => `${++runs} ${recent}`)[reader]
    expect([await read(), await read()]).toEqual(['1 false', '1 false'])
    await WRITES[write](writer.smartCache)
    expect(await read()).toBe('2 true')
    advance(LAG - 1)
    expect(await read()).toBe('2 true')
    advance(1)
    expect(await read()).toBe('3 false')
    advance(600_000)
    expect(await read()).toBe('3 false')
  })
}

export function replicaLagSuite(start) {
  expectWindows(async () => Array(2).fill(await start(LAGGING)))

  /** An app whose key `price` has just been deleted. */
  async function afterDelete(options, how) {
    const advance = stopClock()
    const app = await start({ ...LAGGING, ...options })
    await app.smartGet('price', () => 'first')
    await app.smartCache.delete('price', how)
    return { app, advance }
  }

  test('callers in the window share one generation', async () => {
    const { app } = await afterDelete()
    const slow = manualGenerator()
    const calls = Array.from({ length: 100 }, () => app.smartGet('price', slow))
    await waiting(app, 99)
    ;(await slow.run(0)).open('lagging')
    expect([new Set(await Promise.all(calls)), slow.runs.length]).toEqual([new Set(['lagging']), 1])
  })

  test('what is gone is no old value: not for peek, `previous` or a failure', async () => {
    const { app, advance } = await afterDelete()
    const policy = { staleTtl: '1h', staleIfError: '1h' }
    await app.smartGet('price', policy, ({ setTtl }) => setTtl('1d') ?? 'lagging')
    advance(LAG)
    expect(await app.smartCache.peek('price')).toBeUndefined()
    await expect(app.smartGet('price', policy, fail)).rejects.toThrow('It failed')
    expect(await app.smartGet('price', policy, ({ previous }) => previous ?? 'none')).toBe('none')
  })

  test('a caller who comes after the window does not get a generation that began in it', async () => {
    const { app, advance } = await afterDelete()
    const slow = manualGenerator()
    const first = app.smartGet('price', slow)
    const run = await slow.run(0)
    advance(LAG)
    const late = app.smartGet('price', () => 'caught up')
    await waiting(app)
    run.open('lagging')
    expect([await first, await late]).toEqual(['lagging', 'caught up'])
  })

  test('after a soft invalidation the value turns stale, and is served while it is renewed', async () => {
    const { app, advance } = await afterDelete({}, { soft: true })
    expect(await app.smartGet('price', isRecent)).toBe(true)
    expect(await app.smartGet('price', unreachable)).toBe(true)
    advance(LAG)
    expect(await app.smartGet('price', { background: true }, isRecent)).toBe(true)
    await until(async () => (await app.smartCache.peek('price')).fresh)
    expect(await app.smartGet('price', unreachable)).toBe(false)
  })

  test("a page's background request knows of a soft purge", async () => {
    const advance = stopClock()
    const app = await start(LAGGING)
    app.get('/', { config: { cache: { background: true } } }, async ({ dogpile }) => dogpile)
    const becomes = (info) => vi.waitFor(async () => expect((await app.inject('/')).json()).toEqual(info), 10_000)
    await becomes({ isBackground: false, recentlyInvalidated: false })
    await app.smartCache.purge('/', { soft: true })
    await becomes({ isBackground: true, recentlyInvalidated: true })
    advance(LAG)
    await becomes({ isBackground: true, recentlyInvalidated: false })
  })

  test('a request that bypasses knows of a purge too, from its handler on', async () => {
    const advance = stopClock()
    const app = await start(LAGGING)
    const early = []
    const preHandler = async ({ dogpile }) => void early.push(isRecent(dogpile))
    app.get('/:id', { config: { cache: true }, preHandler }, async ({ dogpile }) => isRecent(dogpile))
    const ask = async (url) => (await app.inject({ url, headers: { authorization: 'ann' } })).json()
    expect(await ask('/1')).toBe(false)
    await app.smartCache.purge('/1')
    expect([await ask('/1'), await ask('/2')]).toEqual([true, false])
    advance(LAG)
    expect([await ask('/1'), early]).toEqual([false, Array(4).fill(false)])
  })

  test('a tag that is added in the run shortens the life, though the generator could not be told', async () => {
    const { app, advance } = await afterDelete()
    await app.smartCache.invalidateTags('prices')
    expect(await app.smartGet('list', (context) => context.addTags('prices') ?? isRecent(context))).toBe(false)
    advance(LAG)
    expect(await app.smartGet('list', () => 'anew')).toBe('anew')
  })

  test('errorTtl remembers a 404 from the window only until that is over', async () => {
    const { app, advance } = await afterDelete()
    const ask = (generate) => app.smartGet('price', { errorTtl: '1h' }, generate).catch(({ message }) => message)
    expect([await ask(notFound), await ask(unreachable)]).toEqual(['No such row', 'No such row'])
    advance(LAG)
    expect(await ask(() => 'created')).toBe('created')
  })

  test('a value that was set keeps its ttl, and refresh opens no window', async () => {
    const { app, advance } = await afterDelete()
    await app.smartCache.set('price', 'set')
    await app.smartCache.refresh('other', isRecent)
    expect(await app.smartCache.refresh('other', isRecent)).toBe(false)
    advance(600_000)
    expect([await app.smartGet('price', unreachable), await app.smartGet('other', unreachable)]).toEqual(['set', false])
  })

  test('a call without replicaLag is told nothing, and keeps its ttl', async () => {
    const { app, advance } = await afterDelete()
    expect(await app.smartGet('price', { replicaLag: 0 }, isRecent)).toBe(false)
    advance(600_000)
    expect(await app.smartGet('price', unreachable)).toBe(false)
  })

  describe.each([
    ['stored', {}],
    ['bypassed', { bypass: () => true }],
  ])('with nested, and an inner value that is %s', (_, inner) => {
    test('the outer entry is gone with the window, though it has no replicaLag of its own', async () => {
      const { app, advance } = await afterDelete({ nested: true })
      const policy = { replicaLag: 0, background: true }
      const page = () => app.smartGet('page', policy, () => app.smartGet('price', inner, isRecent))
      expect([await page(), await page()]).toEqual([true, true])
      advance(LAG)
      expect(await page()).toBe(false)
    })
  })

  test('in a batch of 1,000 keys, only those that were invalidated have the short life', async () => {
    const { app, advance } = await afterDelete()
    const keys = Array.from({ length: 1000 }, (_, id) => id)
    const edited = keys.filter((id) => id % 20 === 0)
    await Promise.all(edited.map((id) => app.smartCache.delete(id)))
    const load = vi.fn((ids, { contextOf }) => new Map(ids.map((id) => [id, isRecent(contextOf(id))])))
    const told = await app.smartGetMany(keys, load)
    expect(keys.filter((id) => told[id])).toEqual(edited)
    advance(LAG)
    await app.smartGetMany(keys, load)
    expect(load.mock.calls.map(([ids]) => ids)).toEqual([keys, edited])
  })
}

/** For a store that processes share. `startJob` gives a `createCache`. */
export function sharedReplicaLagSuite(start, startJob) {
  async function startBoth() {
    const namespace = randomUUID()
    return [await start({ ...LAGGING, namespace }), await startJob({ namespace })]
  }

  describe('when a worker without the option invalidates', () => expectWindows(startBoth))

  test('none of 2,000 invalidations at once is missed', async () => {
    const [app, worker] = await startBoth()
    const keys = Array.from({ length: 2000 }, (_, id) => id)
    await app.smartGet('other', isRecent)
    await Promise.all(keys.map((id) => worker.smartCache.delete(id)))
    const load = (ids, { contextOf }) => new Map(ids.map((id) => [id, isRecent(contextOf(id))]))
    expect(new Set(await app.smartGetMany(keys, { replicaLag: '1m' }, load))).toEqual(new Set([true]))
  })

  test('other keys keep their ttl while a worker writes 1,000 times', async () => {
    const [app, worker] = await startBoth()
    const told = [await app.smartGet('first', isRecent)]
    for (let round = 0; round < 100; round++) {
      await Promise.all(Array.from({ length: 10 }, (_, id) => worker.smartCache.delete([round, id])))
      told.push(await app.smartGet(['other', round], isRecent))
    }
    expect(new Set(told)).toEqual(new Set([false]))
  })

  test('a new process tells an invalidation that is long past from one that is not, after writers that have closed', async () => {
    const lag = 1000
    async function inJob(namespace, work) {
      const job = await startJob({ namespace, defaults: { ttl: '1h', replicaLag: `${lag}ms` } })
      return work(job).finally(job.close)
    }
    const warm = async ({ smartGet, smartCache }) => [
      await smartGet('price', TAGGED, isRecent),
      (await smartCache.peek('price')).staleAt - Date.now() > 600_000,
    ]
    const write = ({ smartCache }) => smartCache.delete('price')
    const histories = {
      'an empty cache': [],
      'a write to an empty cache': [write],
      'a read and a write': [warm, write],
      'a tag': [warm, ({ smartCache }) => smartCache.invalidateTags('prices')],
      'a burst': [warm, (job) => Promise.all(Array.from({ length: 500 }, () => write(job)))],
      'a log that was cut': [
        warm,
        async (job) => {
          for (let count = 0; count < 300; count++) await write(job)
        },
      ],
    }
    const prefix = randomUUID()
    for (const [name, jobs] of Object.entries(histories)) for (const job of jobs) await inJob(prefix + name, job)
    const over = Date.now() + lag + SLACK
    await until(() => Date.now() > over)

    for (const name of Object.keys(histories)) {
      expect.soft(await inJob(prefix + name, warm), name).toEqual([false, true])
      await inJob(prefix + name, write)
      const told = await inJob(prefix + name, ({ smartGet }) => smartGet('price', { replicaLag: '1m' }, isRecent))
      expect.soft(told, name).toBe(true)
    }
  })
}
