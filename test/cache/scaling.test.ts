import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { MemcachedShard } from '../../src/store/memcached/shard'
import { manualGenerator, startApp, unreachable, useMemcached, waiting } from '../support/stores'
import { times } from '../support/times'
import { gate, until } from '../support/until'

const memcached = useMemcached()
const keysOf = (kind, length) => Array.from({ length }, (_, id) => [kind, id])
const loadAll = (keys) => new Map(keys.map((key) => [key, 'v']))

async function startPair(more) {
  const options = memcached.options(more)
  return [await startApp(options), await startApp(options)]
}

/** How often `work` calls a built-in method. It stands for CPU, which a test must not time. */
async function callsOf(prototype, name, work) {
  const original = prototype[name]
  let count = 0
  prototype[name] = function (...values) {
    count++
    return original.apply(this, values)
  }
  await work().finally(() => (prototype[name] = original))
  return count
}

/** The round trips that are sent from now on, each a list of operations. */
function recordTrips() {
  const send = vi.spyOn(MemcachedShard.prototype, 'send')
  onTestFinished(() => send.mockRestore())
  return () => send.mock.calls.map(([operations]) => operations)
}

describe('the journal is parsed once, however many generations overlap it', () => {
  test('for a batch that adds tags while unrelated tags are invalidated', async () => {
    const [app, writer] = await startPair()
    const keys = keysOf('row', 1000)
    async function load(missing, { contextOf }) {
      await times(1000, (index) => writer.smartCache.invalidateTags(index === 500 ? 'row 7' : `other ${index}`))
      for (const key of missing) contextOf(key).addTags(`row ${key[1]}`)
      return loadAll(missing)
    }
    expect(await callsOf(String.prototype, 'split', () => app.smartGetMany(keys, '1h', load))).toBeLessThan(5000)
    const again = vi.fn(loadAll)
    await writer.smartGetMany(keys, '1h', again)
    expect(again.mock.calls.map(([missing]) => missing)).toEqual([[['row', 7]]])
  })

  test('for nested pages that each begin at another line, and end in any order', async () => {
    const [app, writer] = await startPair({ nested: true })
    const ends = []
    const pages = []
    const render = (id, end) => app.smartGet(['user', id], () => 'old').then((user) => end.then(() => user))
    const splits = await callsOf(String.prototype, 'split', async () => {
      for (let id = 0; id < 200; id++) {
        ends.push(gate())
        pages.push(app.smartGet(['page', id], () => render(id, ends[id].promise)))
        await until(() => app.smartCache.stats().generations > id, { every: 0 })
        await times(5, (index) => writer.smartCache.delete(index === 0 && id % 50 === 0 ? ['user', id] : [id, index]))
      }
      for (let step = 0; step < 200; step++) {
        const id = (step * 77 + 190) % 200
        ends[id].open()
        await pages[id]
      }
    })
    expect(splits).toBeLessThan(10_000)
    const stored = await times(200, (id) => writer.smartCache.peek(['page', id]))
    expect([...stored.keys()].filter((id) => !stored[id])).toEqual([0, 50, 100, 150])
  })
})

describe('nested', () => {
  test.each([400, 1000, 3000])(
    'a batch of %i that loads as many costs its keys, not their product, and warns once',
    async (count) => {
      const app = await startApp(memcached.options({ nested: true }))
      const load = (keys) => app.smartGetMany(keysOf('author', count), '1h', loadAll).then(() => loadAll(keys))
      const adds = await callsOf(Set.prototype, 'add', async () =>
        expect(await app.smartGetMany(keysOf('post', count), '1h', load)).toEqual(Array(count).fill('v')),
      )
      expect(adds).toBeLessThan(100 * count)
      expect(app.logs).toMatchObject([{ msg: expect.stringContaining('too many') }])
      expect(await app.smartCache.peek(['post', count - 1])).toBeUndefined()
    },
  )

  test.each([
    [100, 1000],
    [1500, 100],
  ])('a batch of %i that loads %i is stored', async (posts, authors) => {
    const app = await startApp(memcached.options({ nested: true }))
    const load = (keys) => app.smartGetMany(keysOf('author', authors), '1h', loadAll).then(() => loadAll(keys))
    await app.smartGetMany(keysOf('post', posts), '1h', load)
    expect([(await app.smartCache.peek(['post', posts - 1]))?.value, app.logs]).toEqual(['v', []])
  })

  test('each key of a batch depends on all that its load read', async () => {
    const app = await startApp(memcached.options({ nested: true }))
    const load = (keys) => app.smartGetMany(keysOf('author', 3), loadAll).then(() => loadAll(keys))
    await app.smartGetMany(keysOf('post', 3), load)
    await app.smartCache.delete(['author', 1])
    expect(await times(3, (id) => app.smartCache.peek(['post', id]))).toEqual(Array(3).fill(undefined))
  })

  test.each([1, 20])('the pending notes of a hot tag stay short, with %i invalidations at a time', async (atOnce) => {
    const app = await startApp(memcached.options({ nested: true }))
    const trips = recordTrips()
    await times(atOnce, async () => {
      for (let count = 0; count < 1000 / atOnce; count++) await app.smartCache.invalidateTags('hot')
    })
    const reads = trips().flatMap((trip) => trip.filter(({ verb, key }) => verb === 'get' && key.includes(':p:')))
    expect(reads.length).toBeGreaterThanOrEqual(1000 / atOnce)
    expect(Math.max(...reads.map(({ result }) => result?.value.length ?? 0))).toBeLessThan(2000)
  })
})

describe('our own backlog is no outage', () => {
  test.each([
    ['60,000 deletes at once', {}, 60_000],
    ['deletes past a small maxBacklog', { maxBacklog: 100 }, 1000],
  ])('%s all apply, and leave other keys fresh', async (_, client, count) => {
    const options = memcached.options()
    const [app, other] = [
      await startApp({ ...options, client: { ...options.client, ...client } }),
      await startApp(options),
    ]
    for (const key of ['kept', 0, count - 1]) await other.smartGet(key, () => 'old')
    const trips = recordTrips()
    await times(count, (key) => app.smartCache.delete(key))

    expect(Math.max(...trips().map(({ length }) => length))).toBeLessThanOrEqual(10_000)
    expect(trips().flat().length).toBeLessThan(3 * count + 10)
    expect([app.logs, app.smartCache.stats().storeErrors]).toEqual([[], 0])
    expect(await other.smartGetMany([0, count - 1], loadAll)).toEqual(['v', 'v'])
    expect(await other.smartGet('kept', unreachable)).toBe('old')
  })

  test('promise 3, invalidation wins: for a read in a turn with 100,000 others', async () => {
    const [app, writer] = await startPair()
    for (let reads = 0; reads < 2; reads++) await app.smartGet('k', () => 'old')
    await writer.smartCache.delete('k')
    const others = times(100_000, (key) => app.smartCache.peek(key))
    expect(await app.smartGet('k', () => 'new')).toBe('new')
    await others
    expect([app.logs, app.smartCache.stats().storeErrors]).toEqual([[], 0])
  })
})

test('a process that waits for a batch of 1,000 keys polls only a few of them', async () => {
  const [holder, app] = await startPair()
  const [keys, slow] = [keysOf('row', 1000), manualGenerator()]
  const holding = holder.smartGetMany(keys, '1h', slow)
  const run = await slow.run(0)
  const waited = app.smartGetMany(keys, '1h', unreachable)
  await waiting(app, 1000)
  const trips = recordTrips()
  // The holder's renewals read no head.
  const polls = () => trips().filter((trip) => trip.some(({ key }) => key.includes(':h:')))
  await until(() => polls().length >= 10)
  expect(Math.max(...polls().map(({ length }) => length))).toBeLessThan(20)
  run.open(loadAll(keys))
  expect(await waited).toEqual(await holding)
})
