import { afterEach, expect, test, vi } from 'vitest'
import { canonicalKey } from '../../src/base/key'
import { StoreError } from '../../src/store/operation'
import { stage } from './stage'
import { ITEM_LIMIT } from './world/scenario'
import { names } from './world/write-log'

afterEach(() => vi.restoreAllMocks())

const LOCAL = { ttl: 0, maxBytes: 1e6 }
const TOO_MANY_TAGS = Array.from({ length: 1001 }, (_, index) => `t${index}`)

test('promise 1, once: who wins the lock just after its holder has stored a value takes that value', async () => {
  const { clock, call, sleep, intercept } = stage()
  // The second caller finds the lock taken, and its look at the lock arrives once the holder has finished.
  intercept('get', (send, key) => (key.startsWith(names.lock('')) ? sleep(200).then(send) : send()))
  const generate = vi.fn(() => 'again')
  call(0, 0, () => sleep(100).then(() => 'first'))
  const second = call(50, 1, generate)
  await clock.run()
  expect(second.value).toBe('first')
  expect(generate).not.toHaveBeenCalled()
})

test('promise 1, once: a generation is stored even if the old value expires while it runs', async () => {
  const { clock, call, sleep } = stage()
  const policy = { ttl: 1, staleTtl: 1 }
  call(0, 0, () => 'old', policy)
  call(1500, 0, () => sleep(5000).then(() => 'slow'), policy)
  const waiter = call(5000, 1, () => 'second', policy)
  await clock.run()
  expect(waiter.value).toBe('slow')
})

test('promise 1, once: a holder who was taken over and then fails leaves the lock to its successor', async () => {
  const { clock, nodes, call, sleep } = stage({ nodes: 3 })
  const policy = { leaseTime: 1 }
  call(0, 0, () => sleep(200).then(() => Promise.reject(new Error('down'))), policy)
  clock.after(100, () => nodes[0].pause(4000))
  call(150, 1, () => sleep(5000).then(() => 'takeover'), policy)
  const waiter = call(3500, 2, () => 'third', policy)
  await clock.run()
  expect(waiter.value).toBe('takeover')
})

test('promise 2, no stuck lock: a result from before a restart does not replace a head with the same cas token', async () => {
  const { clock, server, call, sleep } = stage()
  // Both claim the key on an empty server, and so get the same token.
  call(0, 0, () => sleep(300).then(() => 'older'))
  clock.after(100, () => server.restart())
  call(200, 1, () => sleep(200).then(() => 'newer'))
  const later = call(500, 1, () => 'generated again')
  await clock.run()
  expect(later.value).toBe('newer')
})

test('promise 3, invalidation wins: a value with too many tags is not for a caller who came after one was invalidated', async () => {
  const { clock, nodes, call, sleep } = stage()
  call(0, 0, async ({ addTags }) => {
    addTags(...TOO_MANY_TAGS)
    await sleep(200)
    return 'old'
  })
  clock.after(50, () => nodes[1].cache.invalidate({ tags: ['t0'] }))
  const later = call(100, 0, () => 'new')
  await clock.run()
  expect(later.value).toBe('new')
})

test('promise 3, invalidation wins: over a tag that a slow generator adds after a later, quicker one has ended', async () => {
  const { clock, nodes, call, sleep } = stage()
  const [{ values }, { cache }] = nodes
  const adding = (took) => async (context) => {
    await sleep(took)
    context.addTags('row')
    return 'old'
  }
  call(0, 0, adding(500))
  clock.after(100, () => cache.invalidate({ tags: ['row'] }))
  clock.after(200, () => values.get('quicker', {}, adding(200)))
  clock.after(300, () => cache.invalidate({ tags: ['other'] }))
  const later = call(1000, 1, () => 'new')
  await clock.run()
  expect(later.value).toBe('new')
})

test("promise 3, invalidation wins: a process's own in an outage, however many others it has made since", async () => {
  const { clock, nodes, server, call } = stage({ local: LOCAL })
  const { cache } = nodes[0]
  call(0, 0, () => 'old', { ttl: '1h' })
  clock.after(100, async () => {
    server.cutUntil.set('all', 5000)
    await cache.delete(canonicalKey('key'), false, {}).catch(() => {})
    for (let mark = 0; mark < 17_000; mark++) cache.core.servers.all()[0].changes.note(mark, false)
  })
  const later = call(2000, 0, () => 'new', { ttl: '1h' })
  await clock.run()
  expect(later.value).toBe('new')
})

test('promise 4, failure is no stampede: in an outage too, a failure is retried at most once a second', async () => {
  const { clock, server, call } = stage({ local: LOCAL })
  const policy = { ttl: 1, staleIfError: '1h' }
  const fail = vi.fn(() => Promise.reject(new Error('down')))
  server.cutUntil.set('all', 10_000)
  call(0, 0, () => 'old', policy)
  const callers = Array.from({ length: 15 }, (_, index) => call(3000 + 100 * index, 0, fail, policy))
  await clock.run()
  expect(callers.map(({ value }) => value)).toEqual(Array(15).fill('old'))
  expect(fail).toHaveBeenCalledTimes(2)
})

test("promise 5, an outage is no stampede: once it is over, a process's own value gives way to the fleet's", async () => {
  const { clock, server, call, nodes } = stage({ local: LOCAL })
  const policy = { ttl: '1h' }
  clock.after(0, () => nodes[0].values.get('reads the change log', {}, () => 'v'))
  call(50, 1, () => 'shared', policy)
  clock.after(100, () => server.cutUntil.set(0, 2000))
  const during = call(200, 0, () => 'own', policy)
  const later = call(7000, 0, () => 'generated again', policy)
  await clock.run()
  expect([during.value, later.value]).toEqual(['own', 'shared'])
})

test('promise 6, clocks may be wrong: behind a proxy, a value from a clock that is ahead is stale within ttl + 3 s', async () => {
  const { clock, nodes, call } = stage({ proxied: true })
  vi.spyOn(nodes[0].cache.runtime, 'now').mockImplementation(() => nodes[1].cache.runtime.now() + 600_000)
  const policy = { ttl: 2 }
  call(0, 0, () => 'old', policy)
  const [early, late] = [1000, 5000].map((at) => call(at, 1, () => 'new', policy))
  await clock.run()
  expect([early.value, late.value]).toEqual(['old', 'new'])
})

/** Each write of chunks takes 100 ms to check that they are all there, so that another write can come before it. */
function withSlowChunks() {
  const staged = stage({ local: LOCAL })
  staged.intercept('touch', (send, key) => (key.includes(':c:') ? staged.sleep(100).then(send) : send()))
  return staged
}

const large = (letter) => letter.repeat(3 * ITEM_LIMIT)

test('promise 2, no stuck lock: a large result that loses to its takeover while it is being written is not kept', async () => {
  const { clock, call, sleep } = withSlowChunks()
  const policy = { ttl: '1h', generationTime: 1 }
  call(0, 0, () => sleep(1500).then(() => large('o')), policy)
  call(1400, 1, () => sleep(50).then(() => large('n')), policy)
  const later = call(3000, 0, () => 'generated again', policy)
  await clock.run()
  expect(later.value).toBe(large('n'))
})

test('a large set is stored though a generation ends while its chunks are being written', async () => {
  const { clock, nodes, call, sleep } = withSlowChunks()
  call(0, 0, () => sleep(50).then(() => large('g')))
  clock.after(100, () => nodes[1].values.set('key', large('s')))
  const later = call(1000, 0, () => 'generated again')
  await clock.run()
  expect(later.value).toBe(large('s'))
})

test('a delete during the write of a large value is no failure of the store', async () => {
  const { clock, nodes, call } = withSlowChunks()
  call(0, 0, () => large('o'))
  clock.after(50, () => nodes[1].cache.delete(canonicalKey('key'), false, {}))
  await clock.run()
  expect(nodes[0].cache.events.storeError.count).toBe(0)
})

test.each([
  ['that errorTtl would remember', false],
  ['that an outer generator caught', true],
])('promise 3, invalidation wins: over a 4xx with too many tags %s', async (_, nested) => {
  const { clock, nodes, call } = stage({ nested })
  const [{ values, cache }, writer] = nodes
  let row
  const find = ({ addTags }) => {
    addTags(...TOO_MANY_TAGS)
    return row ?? Promise.reject({ statusCode: 404 })
  }
  const generate = nested ? () => values.get('inner', {}, find).catch(() => 'none') : find
  call(0, 0, generate, { errorTtl: '1h' })
  clock.after(100, () => {
    row = 'created'
    writer.cache.invalidate({ tags: ['t0'] })
  })
  const later = call(200, 0, generate, { errorTtl: '1h' })
  await clock.run()
  cache.scopes?.close()
  expect(later.value).toBe('created')
})

const chunksOn = (server) => server.contents().filter(({ type }) => type === 'c')

// A full memcached declines an append with NOT_STORED, as if the item were missing.
test.each([
  ['add', 'refused'],
  ['append', 'refused'],
  ['append', 'declined'],
])('no garbage: a body is not left in the store when the %s of its list is %s', async (verb, how) => {
  const { clock, call, nodes, server } = stage()
  const { apply } = server
  vi.spyOn(server, 'apply').mockImplementation((operation) => {
    if (operation.verb !== verb || !operation.key.includes(':b:')) return apply.call(server, operation)
    if (how === 'refused') throw new StoreError('refused', 'out of memory')
    return false
  })
  const first = call(0, 0, () => large('a'))
  clock.after(1000, () => nodes[1].values.delete('key', false))
  await clock.run()
  expect([first.value === large('a'), chunksOn(server)]).toEqual([true, []])
})

test('no garbage: a writer of a brief body who dies does not shorten the list of a lasting one', async () => {
  const { clock, call, nodes, server, intercept } = stage()
  call(0, 0, () => large('a'))
  clock.after(1000, () => {
    intercept('set', () => new Promise(() => nodes[0].crash()))
    void nodes[0].values.set('key', large('b'), { ttl: 1, staleTtl: 0, staleIfError: 0 })
  })
  clock.after(60_000, () => nodes[1].values.delete('key', false))
  await clock.run()
  expect(chunksOn(server)).toEqual([])
})

test('no garbage: a late writer of a brief body, whom the server refuses, leaves a lasting one listed', async () => {
  const { clock, call, nodes, server, sleep } = stage()
  call(0, 0, () => sleep(1000).then(() => large('a')), { ttl: 1, staleTtl: 0, staleIfError: 0 })
  clock.after(100, () => nodes[1].values.set('key', large('b'), {}))
  clock.after(500, () => {
    const { apply } = server
    vi.spyOn(server, 'apply').mockImplementation((operation) => {
      const needsRoom = clock.now < 2000 && ['set', 'append', 'cas'].includes(operation.verb)
      if (needsRoom) throw new StoreError('refused', 'out of memory')
      return apply.call(server, operation)
    })
  })
  let chunksBefore = 0
  clock.after(120_000, () => {
    chunksBefore = chunksOn(server).length
    return nodes[1].values.delete('key', false)
  })
  await clock.run()
  expect([chunksBefore > 0, chunksOn(server)]).toEqual([true, []])
})

test('no garbage: the list expires with a body that has replaced a lasting one which was never listed', async () => {
  const { clock, call, nodes, server } = stage()
  const lists = () => server.contents().filter(({ type }) => type === 'b')
  call(0, 0, () => large('a'))
  clock.after(1000, () => {
    // The last release wrote no list.
    server.apply({ verb: 'delete', key: lists()[0].key })
    return nodes[0].values.set('key', large('b'), { ttl: 60 })
  })
  await clock.run()
  expect(lists()).toMatchObject([{ expires: true }])
})
