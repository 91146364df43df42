import { expect, onTestFinished, test, vi } from 'vitest'
import { canonicalKey } from '../../src/base/key'
import { getMany } from '../../src/values/many'
import { stage } from './stage'
import { Wire } from './world/wire'

test.each([
  ['its source fails', 1e6, () => Promise.reject(new Error('down'))],
  ['local is off', 0, () => 'v'],
])(
  'promise 1, once: 200 waiters of a key that keeps being deleted share past the queue, when %s',
  async (_, maxBytes, end) => {
    const { clock, nodes, call, sleep } = stage({ nodes: 6, maxGenerations: 1, local: { ttl: 0, maxBytes } })
    const generate = vi.fn(() => sleep(5).then(end))
    // After each delete another process is first to lock the key. The waiters' own slot is taken during the last.
    call(0, 1, () => sleep(5000))
    for (const round of [1, 2, 3, 4]) {
      clock.after(round * 200, () => nodes[1].cache.delete(canonicalKey('key'), false, {}))
      if (round < 3) call(round * 200 + 1, round + 1, () => sleep(5000))
    }
    clock.after(550, () => nodes[0].values.get('takes the slot', {}, () => sleep(1000)))
    const waiters = Array.from({ length: 200 }, () => call(50, 0, generate))
    await clock.run()
    expect(waiters.filter(({ end }) => end > 1550 && end < 1650)).toHaveLength(200)
    expect(generate).toHaveBeenCalledOnce()
  },
)

test("who waits for another process's quick generation has its value before a full pause of the poller", async () => {
  const { clock, call, sleep } = stage({ nodes: 2 })
  // The first miss on a server creates its change log.
  call(0, 0, () => Promise.reject(new Error('down')))
  const holder = call(1000, 1, () => sleep(10).then(() => 'v'))
  const waiter = call(1005, 0, () => 'own')
  await clock.run()
  expect(waiter.value).toBe('v')
  expect(waiter.end - holder.end).toBeLessThan(12)
})

/** Node 1 generates 25 keys from 0 to 2,000 ms, each under a lock of its own. Node 0 comes to wait for one each millisecond. */
function waitingForSlowKeys() {
  const staged = stage()
  const { clock, nodes, sleep } = staged
  for (let key = 0; key < 25; key++) {
    void nodes[1].values.get(key, {}, () => sleep(2000))
    clock.after(100 + key, () => nodes[0].values.get(key, {}, () => 'own').catch(() => {}))
  }
  return staged
}

test('slow generations are polled in one round trip, whenever their waiters came', async () => {
  const { clock } = waitingForSlowKeys()
  const send = vi.spyOn(Wire.prototype, 'send')
  onTestFinished(() => send.mockRestore())
  let trips
  clock.after(200, () => send.mockClear())
  clock.after(700, () => (trips = send.mock.calls.length))
  await clock.run()
  expect(trips).toBeGreaterThan(15)
  expect(trips).toBeLessThanOrEqual(20)
})

test.each([126, 300])('a process that closes at %i ms, while it polls, leaves no timer', async (at) => {
  const { clock, nodes } = waitingForSlowKeys()
  const [node] = nodes
  const after = node.after.bind(node)
  let lastFiredAt = 0
  vi.spyOn(node, 'after').mockImplementation((milliseconds, callback) =>
    after(milliseconds, () => {
      lastFiredAt = clock.now
      callback()
    }),
  )
  clock.after(at, () => node.cache.close())
  await clock.run()
  expect(lastFiredAt).toBeLessThan(at + 2)
})

/** Node 1 loads 100 keys from 0 to 1,000 ms. Node 0 waits for each of them from 100 ms on. */
function waitingForBatch() {
  const staged = stage({ nodes: 3 })
  const { clock, nodes, sleep } = staged
  const keys = Array.from({ length: 100 }, (_, key) => key)
  const answers = []
  const load = () => sleep(1000).then(() => new Map(keys.map((key) => [key, 'loaded'])))
  clock.after(0, () => getMany(nodes[1].cache, nodes[1].values, keys, load))
  for (const key of keys) {
    clock.after(100, async () => (answers[key] = [await nodes[0].values.get(key, {}, () => 'own'), clock.now]))
  }
  return { ...staged, answers }
}

test('promise 1, once: those who wait for a batch have each value within 100 ms', async () => {
  const { clock, answers } = waitingForBatch()
  await clock.run()
  expect(answers.filter(([value, at]) => value === 'loaded' && at < 1100)).toHaveLength(100)
})

test('promise 1, once: so has who waits for one key of a batch that is set meanwhile', async () => {
  for (let key = 0; key < 100; key += 9) {
    const { clock, nodes, answers } = waitingForBatch()
    clock.after(500, () => nodes[2].values.set(key, 'set'))
    await clock.run()
    expect(answers[key]).toEqual(['set', expect.toSatisfy((at) => at < 600)])
  }
})
