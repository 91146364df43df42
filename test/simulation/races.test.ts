import { afterEach, expect, test, vi } from 'vitest'
import { canonicalKey } from '../../src/base/key'
import { Pending } from '../../src/cache/protocol/nested-pending'
import { getMany } from '../../src/values/many'
import { stage } from './stage'
import { ITEM_LIMIT } from './world/scenario'
import { names } from './world/write-log'

afterEach(() => vi.restoreAllMocks())

test('promise 1, once: waiters on a takeover have the value as soon as the first holder stores it', async () => {
  const { clock, call, sleep } = stage()
  const policy = { generationTime: 1 }
  call(0, 0, () => sleep(1200).then(() => 'late'), policy)
  call(100, 1, () => sleep(900).then(() => 'takeover'), policy)
  const waiter = call(200, 1, () => 'own', policy)
  await clock.run()
  expect(waiter.value).toBe('late')
  expect(waiter.end).toBeLessThan(1300)
})

test('promise 1, once: a late chunk of a write that was too large does not spoil its retry', async () => {
  const { clock, call, sleep, intercept } = stage({ itemLimit: 2 * ITEM_LIMIT })
  const large = 'x'.repeat(2.5 * ITEM_LIMIT)
  intercept('set', (send, key, value) =>
    key.endsWith(':1') && value.length < ITEM_LIMIT ? sleep(50).then(send) : send(),
  )
  call(0, 0, () => large)
  const later = call(200, 1, () => 'generated again')
  await clock.run()
  expect(later.value).toBe(large)
})

test('promise 2, no stuck lock: a caller whose tag was evicted generates at once', async () => {
  const { clock, call, server } = stage()
  const policy = { ttl: '100ms' }
  call(0, 0, () => 'old', policy)
  call(50, 0, () => 'unused', policy)
  clock.after(150, () => server.delete(names.tag(names.everything)))
  const later = call(200, 0, () => 'new', policy)
  await clock.run()
  expect(later.value).toBe('new')
  expect(later.end).toBeLessThan(300)
})

test.each([
  ['a value', () => 'older'],
  ['skip()', ({ skip }) => skip()],
  ['a 4xx', () => Promise.reject({ statusCode: 404 })],
])('promise 2, no stuck lock: in an outage, %s from before a takeover leaves the newer value', async (_, conclude) => {
  const { clock, call, sleep, server } = stage({ local: { ttl: 0, maxBytes: 1e6 } })
  server.cutUntil.set('all', 10_000)
  call(0, 0, (context) => sleep(3000).then(() => conclude(context)), { generationTime: 1 })
  const takeover = call(100, 0, () => 'newer')
  const later = call(5000, 0, () => 'generated again')
  await clock.run()
  expect([takeover.value, later.value]).toEqual(['newer', 'newer'])
})

test('promise 3, invalidation wins: a 4xx from before an invalidation goes only to those who came before it', async () => {
  const { clock, call, sleep, nodes } = stage()
  const notFound = { statusCode: 404 }
  call(0, 0, async ({ addTags }) => {
    await sleep(100)
    addTags('user')
    throw notFound
  })
  const earlier = call(0, 0, () => 'unused')
  clock.after(30, () => nodes[1].cache.invalidate({ tags: ['user'] }))
  const later = call(60, 0, () => 'created')
  await clock.run()
  expect(earlier.error).toBe(notFound)
  expect(later.value).toBe('created')
})

test('promise 3, invalidation wins: a value that the store refused is not for a caller who came after it', async () => {
  const { clock, call, sleep, nodes, server, intercept } = stage()
  // The flight lasts until the lock is let go.
  intercept('get', (send, key) => (key.startsWith(names.lock('')) ? sleep(200).then(send) : send()))
  call(0, 0, async ({ addTags }) => {
    await sleep(100)
    server.fullUntil = 140
    addTags('user')
    return 'old'
  })
  clock.after(150, () => nodes[1].cache.invalidate({ tags: ['user'] }))
  const later = call(200, 0, () => 'new')
  await clock.run()
  expect(later.value).toBe('new')
})

test('promise 3, invalidation wins: local.ttl runs from when a check was sent, however late its reply', async () => {
  const { clock, call, sleep, nodes, intercept } = stage({ local: { ttl: 300, maxBytes: 1e6 } })
  intercept('get', (send) => (clock.now >= 1000 && clock.now < 1010 ? send().finally(() => sleep(200)) : send()))
  call(0, 0, () => 'old')
  call(500, 0, () => 'unused')
  call(1000, 0, () => 'unused')
  clock.after(1020, () => nodes[1].cache.delete(canonicalKey('key'), false, {}))
  const later = call(1400, 0, () => 'new')
  await clock.run()
  expect(later.value).toBe('new')
})

test('promise 3, invalidation wins: local.ttl does not vouch for a value that the store never saw', async () => {
  const { clock, call, sleep, nodes, server, intercept } = stage({ local: { ttl: 300, maxBytes: 1e6 } })
  intercept('add', (send, key) => {
    if (key.startsWith(names.lock('')) && clock.now < 10) server.fullUntil = 10
    return send()
  })
  call(0, 0, () => sleep(1000).then(() => 'old'))
  clock.after(100, () => nodes[1].cache.invalidate({ everything: true }))
  const later = call(1100, 0, () => 'new')
  await clock.run()
  expect(later.value).toBe('new')
})

test('promise 4, failure is no stampede: the old value stands in for generations that run out of time', async () => {
  const { clock, call } = stage()
  const policy = { ttl: 1, generationTime: 1, staleIfError: '1h' }
  const hang = ({ signal }) => new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)))
  call(0, 0, () => 'old', policy)
  const callers = [0, 0, 0, 1, 1, 1].map((node) => call(10_000, node, hang, policy))
  const impatient = call(10_100, 1, hang, { ...policy, maxWait: 0.5 })
  await clock.run()
  expect(callers.map(({ value }) => value)).toEqual(Array(6).fill('old'))
  expect(impatient.error.code).toBe('FST_DOGPILE_WAIT_TIMEOUT')
})

test('promise 5, an outage is no stampede: callers who read just before and after it began share a generation', async () => {
  const { clock, call, sleep, server, intercept } = stage()
  const generate = vi.fn(() => sleep(1000).then(() => 'value'))
  intercept('add', (send, key) => (key.includes(':h:') ? send().finally(() => sleep(600)) : send()))
  const before = call(0, 0, generate)
  clock.after(20, () => server.cutUntil.set('all', 5000))
  const after = call(30, 0, generate)
  await clock.run()
  expect([before.value, after.value]).toEqual(['value', 'value'])
  expect(generate).toHaveBeenCalledOnce()
})

test.each([false, true])(
  'a batch is loaded at once, in order, when one lock comes late (background: %s)',
  async (background) => {
    const { clock, nodes, sleep, intercept } = stage()
    const load = vi.fn((keys) => new Map(keys.map((key) => [key, key])))
    const ask = () => getMany(nodes[0].cache, nodes[0].values, ['a', 'b', 'c'], { ttl: 1, background }, load)
    let locks = 0
    intercept('add', (send, key) =>
      key.startsWith(names.lock('')) && locks++ % 3 === 0 ? sleep(50).then(send) : send(),
    )
    clock.after(0, ask)
    clock.after(2000, ask)
    await clock.run()
    expect(load.mock.calls.map(([keys]) => keys.join())).toEqual(['a,b,c', 'a,b,c'])
  },
)

test.each([
  ['holds', 'new'],
  ['would not without the notes of what is pending', 'old'],
])('nested: an invalidation that reaches three servers at different times %s', async (_, expected) => {
  if (expected === 'old') vi.spyOn(Pending.prototype, 'validityOf').mockResolvedValue('valid')
  const { clock, nodes, keyOn, sleep, intercept } = stage({ nested: true, shards: 3, proxied: true })
  const [{ cache: writer }, { values, cache }] = nodes
  let name = 'old'
  const user = () => values.get(keyOn(0), { tags: ['t'] }, () => name)
  const part = () => values.get(keyOn(1), user)
  const page = () => values.get(keyOn(2), part)
  // The user's server gets the first pass late, and the part's the second.
  const delays = { server0: [100, 0], server1: [0, 100], server2: [] }
  intercept('delete', (send, key, _value, server) =>
    key.includes(':t:') ? sleep(delays[server].shift() ?? 0).then(send) : send(),
  )
  let last
  clock.after(0, page)
  clock.after(1000, () => {
    name = 'new'
    writer.invalidate({ tags: ['t'] })
  })
  clock.after(1050, part)
  clock.after(1150, page)
  clock.after(2000, async () => (last = await page()))
  await clock.run()
  cache.scopes.close()
  expect(last).toBe(expected)
})

test('promise 1, once: a void head that a full server kept does not wear out the patience of a waiter', async () => {
  const { clock, nodes, server, call, sleep } = stage()
  const policy = { tags: ['t'], generationTime: 0.4 }
  let runs = 0
  const generate = () => sleep(100).then(() => ++runs)
  call(0, 0, () => 'old', policy)
  clock.after(100, () => nodes[0].cache.invalidate({ tags: ['t'] }).then(() => (server.fullUntil = 300)))
  for (const node of [0, 1]) {
    call(200, node, () => new Promise(() => {}), policy)
    call(210, node, generate, policy)
  }
  await clock.run()
  expect(runs).toBe(1)
})

test('promise 3, invalidation wins: over a value that a full server refused, even if the server then restarts', async () => {
  const { clock, nodes, server, call } = stage({ proxied: true, local: { ttl: 0, maxBytes: 1_000_000 } })
  const policy = { ttl: '1h', tags: ['t'] }
  server.fullUntil = 100
  call(0, 0, () => 'old', policy)
  const kept = call(50, 0, () => 'again', policy)
  clock.after(200, () => nodes[1].cache.invalidate({ tags: ['t'] }).then(() => server.restart()))
  // By then the copy is idle, so the first thing asked is its head.
  const later = call(3000, 0, () => 'new', policy)
  await clock.run()
  expect([kept.value, later.value]).toEqual(['old', 'new'])
})

test("promise 1, once: while a full server has refused our claim, our waiters have another process's value at once", async () => {
  const { clock, server, call, sleep } = stage()
  server.fullUntil = 50
  call(0, 0, () => sleep(1000).then(() => 'slow'))
  const waiter = call(10, 0, () => 'never')
  call(100, 1, () => 'quick')
  await clock.run()
  expect(waiter.value).toBe('quick')
  expect(waiter.end).toBeLessThan(200)
})

test('promise 5, an outage is no stampede: a call that leaves the queue joins the nested one that passed it', async () => {
  const { clock, nodes, server, call, sleep } = stage({ maxGenerations: 2 })
  const { values } = nodes[0]
  let runs = 0
  const generate = () => Promise.resolve(++runs).then((run) => sleep(200).then(() => run))
  server.cutUntil.set('all', 20_000)
  clock.after(0, () => values.get('meets the outage', {}, () => 'v'))
  clock.after(5000, () => values.get('other', {}, () => sleep(1100).then(() => 'v')))
  clock.after(5000, () => values.get('outer', {}, () => sleep(1000).then(() => values.get('key', {}, generate))))
  const queued = call(5800, 0, generate)
  await clock.run()
  expect([queued.value, runs]).toEqual([1, 1])
})

test('promise 3, invalidation wins: over a remembered 4xx from a full server, even if the server then restarts', async () => {
  const { clock, nodes, server, call } = stage()
  const policy = { errorTtl: '1h', tags: ['t'] }
  server.fullUntil = 100
  call(0, 0, () => Promise.reject({ statusCode: 404 }), policy)
  const remembered = call(50, 0, () => 'again', policy)
  clock.after(200, () => nodes[1].cache.invalidate({ tags: ['t'] }).then(() => server.restart()))
  const later = call(3000, 0, () => 'new', policy)
  await clock.run()
  expect([remembered.error, later.value]).toEqual([{ statusCode: 404 }, 'new'])
})

test("promise 3, invalidation wins: a hit is not fresh if another caller's read in its trip finds a soft one", async () => {
  const { clock, nodes, call, intercept } = stage({ local: { ttl: 0, maxBytes: 1e6 } })
  const policy = { ttl: '1h', tags: ['t'] }
  const { cache, values } = nodes[0]
  let second
  // It comes just before the first caller's check brings the news, so that caller's read joins its own check.
  intercept('get', (send) =>
    send().then(() => {
      if (clock.now > 300) second ??= cache.get(values.job('key', policy, () => 'new'))
    }),
  )
  for (const at of [0, 50]) call(at, 0, () => 'old', policy)
  clock.after(100, () => nodes[1].cache.invalidate({ tags: ['t'], soft: true }))
  call(300, 0, () => 'new', policy)
  await clock.run()
  expect((await second).outcome).toBe('stale')
})

test("promise 1, once: a softly invalidated value that the store refused gives way to another process's fresh one", async () => {
  const { clock, nodes, server, call, sleep } = stage({ local: { ttl: 0, maxBytes: 1e6 } })
  clock.after(0, () => nodes[0].values.get('starts the change log', {}, () => 'v'))
  clock.after(90, () => (server.fullUntil = 110))
  const refused = call(100, 0, () => sleep(100).then(() => 'refused'))
  clock.after(120, () => nodes[1].cache.invalidate({ everything: true, soft: true }))
  call(150, 1, () => 'shared')
  const later = call(300, 0, () => 'generated again')
  await clock.run()
  expect([refused.value, later.value]).toEqual(['refused', 'shared'])
})

test('nested: a page that was begun between the two servers of an invalidation, and ends after it, is not kept', async () => {
  const { clock, nodes, keyOn, sleep, intercept } = stage({ nested: true, shards: 2, proxied: true })
  const [{ cache: writer }, { values, cache }] = nodes
  let name = 'old'
  const user = () => values.get(keyOn(0), { tags: ['t'] }, () => name)
  const page = () => values.get(keyOn(1), () => user().then((found) => sleep(300).then(() => found)))
  // The first pass reaches the user's server late.
  const delays = { server0: [100], server1: [] }
  intercept('delete', (send, key, _value, server) =>
    key.includes(':t:') ? sleep(delays[server].shift() ?? 0).then(send) : send(),
  )
  let last
  clock.after(0, page)
  clock.after(1000, () => {
    name = 'new'
    writer.invalidate({ tags: ['t'] })
  })
  clock.after(1050, page)
  clock.after(3000, async () => (last = await page()))
  await clock.run()
  cache.scopes.close()
  expect(last).toBe('new')
})

test('promise 3, invalidation wins: within local.ttl, however many others this process has made since', async () => {
  const { clock, nodes, call } = stage({ local: { ttl: 60_000, maxBytes: 1e6 } })
  const { cache } = nodes[0]
  call(0, 0, () => 'old', { ttl: '1h' })
  clock.after(100, async () => {
    await cache.delete(canonicalKey('key'), false, {})
    for (let mark = 0; mark < 17_000; mark++) cache.core.servers.all()[0].changes.note(mark, false)
  })
  const later = call(500, 0, () => 'new', { ttl: '1h' })
  await clock.run()
  expect(later.value).toBe('new')
})

test.each([false, true])(
  'promise 3, invalidation wins: a hit while the delete is on its way does not renew the copy (proxy: %s)',
  async (proxied) => {
    const { clock, nodes, call, sleep, intercept } = stage({ proxied, local: { ttl: 0, maxBytes: 1e6 } })
    // A direct connection keeps its order, so there all that follows the delete is late too.
    let late
    intercept(['delete', 'append'], (send, key) => {
      if (key.includes(':h:')) late = sleep(50)
      return late && (key.includes(':h:') || !proxied) ? late.then(send) : send()
    })
    for (const at of [0, 50, 120, 130]) call(at, 0, () => 'old', { ttl: '1h' })
    clock.after(100, () => nodes[1].cache.delete(canonicalKey('key'), false, {}))
    const later = call(300, 0, () => 'new', { ttl: '1h' })
    await clock.run()
    expect(later.value).toBe('new')
  },
)

test('nested: tidying the notes of a hot tag keeps an open one, and lets that of a dead process lapse', async () => {
  const { clock, nodes, sleep } = stage({ nested: true })
  const [dying, busy] = nodes.map(({ cache }) => cache.core.servers.all()[0].pending)
  const seen = []
  clock.after(0, async () => {
    for (let count = 0; clock.now < 15_000; count++) {
      // Late enough to be in the newer half as the notes are first tidied.
      if (count === 20) await dying.begin(['t'], false)
      await (await busy.begin(['t'], false))()
      if (count === 40) seen.push(await busy.validityOf(['t']))
      await sleep(50)
    }
    seen.push(await busy.validityOf(['t']))
  })
  await clock.run()
  for (const { cache } of nodes) cache.scopes.close()
  expect(seen).toEqual(['invalid', 'valid'])
})

test('promise 3, invalidation wins: a lost line of the journal counts against each generation that overlaps it, and no other', async () => {
  const { clock, nodes, sleep, intercept } = stage()
  const [{ values }, { cache }] = nodes
  intercept('append', (send, key) => (key.includes(':j:') && clock.now < 200 ? Promise.resolve() : send()))
  const get = (key, took) => values.get(key, {}, ({ addTags }) => sleep(took).then(() => addTags('row')))
  clock.after(0, () => get('first', 400))
  clock.after(0, () => get('second', 800))
  clock.after(100, () => cache.invalidate({ tags: ['row'] }))
  clock.after(200, () => get('later', 500))
  clock.after(300, () => cache.invalidate({ tags: ['other'] }))
  let stored
  clock.after(
    2000,
    async () => (stored = await Promise.all(['first', 'second', 'later'].map((key) => values.peek(key)))),
  )
  await clock.run()
  expect(stored.map(Boolean)).toEqual([false, false, true])
})

test('promise 5, an outage is no stampede: a delete that waits for its time-out allows one more generation', async () => {
  const { clock, call, sleep, nodes, server, intercept } = stage({ local: { ttl: 0, maxBytes: 1e6 } })
  server.cutUntil.set('all', 5000)
  intercept('delete', (send) => sleep(500).then(send))
  const generate = vi.fn(() => 'v')
  for (let at = 0; at < 4000; at += 50) call(at, 0, generate)
  clock.after(1510, () => nodes[0].cache.delete(canonicalKey('key'), false, {}).catch(() => {}))
  await clock.run()
  expect(generate).toHaveBeenCalledTimes(2)
})
