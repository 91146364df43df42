import { expect, onTestFinished, test, vi } from 'vitest'
import { Lease } from '../../src/cache/protocol/lease'
import { stage } from './stage'
import { Wire } from './world/wire'

/** Every node refreshes at 100 ms. A generation takes 200 ms, and gives its own number. */
function refreshing(count) {
  const staged = stage({ nodes: count })
  const { clock, call, sleep, nodes } = staged
  const [began, answers] = [[], []]
  async function generate() {
    const number = began.push(clock.now)
    await sleep(200)
    return number
  }
  call(0, 0, () => 'old')
  for (const { values } of nodes) clock.after(100, async () => answers.push(await values.refresh('key', generate)))
  return { ...staged, began, answers }
}

test('promise 1, once: a fleet that refreshes at one moment takes two generations, and leaves the key fresh', async () => {
  const { clock, call, began, answers } = refreshing(12)
  const later = call(5000, 0, () => 'generated again')
  await clock.run()
  expect([answers, later.value]).toEqual([[1, ...Array(11).fill(2)], 2])
  expect(began[1] - began[0]).toBeGreaterThanOrEqual(200)
})

test('a refresh that waits does not take the value of a set, which may be older than its call', async () => {
  const { clock, nodes, answers } = refreshing(3)
  clock.after(400, () => nodes[0].values.set('key', 'set'))
  await clock.run()
  expect(answers).toEqual([1, 2, 3])
})

test.each([[[]], [['t']]])(
  'a set with a version and tags %j is stored whenever a generation ends beside it',
  async (tags) => {
    const lost = []
    for (let took = 90; took < 130; took += 0.25) {
      const { clock, sleep, nodes } = stage({ nodes: 2 })
      const [setter, other] = nodes.map(({ values }) => values)
      let found
      void setter.get('key', { version: 2 }, () => 'old')
      clock.after(100, () => other.refresh('key', { version: 2 }, () => sleep(took).then(() => 'generated')))
      clock.after(210, () => setter.set('key', 'set', { version: 2, tags }))
      clock.after(500, async () => {
        found = await other.peek('key', { version: 2 })
      })
      await clock.run()
      if (found?.value !== 'set') lost.push([took, found?.value])
    }
    expect(lost).toEqual([])
  },
)

test('promise 1, once: two invalidations while a cold fleet starts its tags cost no caller its patience', async () => {
  let most = 0
  for (let offset = 0; offset < 400; offset++) {
    const { clock, call, sleep, nodes } = stage({ nodes: 6, proxied: true })
    let generations = 0
    function generate() {
      generations++
      return sleep(100)
    }
    for (const node of nodes.keys()) call(node * 0.3, node, generate, { tags: ['t'] })
    clock.after(1 + (offset % 20) * 0.2, () => nodes[0].cache.invalidate({ tags: ['t'] }))
    clock.after(3 + Math.floor(offset / 20) * 0.2, () => nodes[1].cache.invalidate({ everything: true }))
    await clock.run()
    most = Math.max(most, generations)
  }
  expect(most).toBeLessThanOrEqual(3)
})

test("promise 3, invalidation wins: a set with a version can't undo a delete by a reader's start of its tag", async () => {
  const { clock, call, sleep, nodes } = stage({ proxied: true })
  const [{ commit }, { carry }] = [Lease.prototype, Wire.prototype]
  let writeBegan
  vi.spyOn(Lease.prototype, 'commit').mockImplementation(function (entry) {
    if (entry.resetsTag) writeBegan ??= clock.now
    return commit.call(this, entry)
  })
  // Two replies are late: to the set's last look at the head, and to the reader's start of the tag.
  let hasLooked = false
  vi.spyOn(Wire.prototype, 'carry').mockImplementation(async function (packet) {
    const { verb, key } = packet[0]
    const isLook = verb === 'get' && writeBegan !== undefined && !hasLooked
    const isStart = verb === 'add' && key.includes(':t:') && clock.now > 110 && clock.now < 115
    hasLooked ||= isLook
    const result = await carry.call(this, packet)
    if (isLook || isStart) await sleep(20)
    return result
  })
  onTestFinished(() => vi.restoreAllMocks())

  const policy = { version: 2 }
  call(0, 0, () => 'first', policy)
  clock.after(100, () => nodes[0].values.set('key', 'deleted', policy))
  clock.after(105, () => nodes[1].cache.delete('["key"]', false, {}))
  call(110, 0, () => sleep(50).then(() => 'new'), policy)
  const later = call(500, 1, () => 'new', policy)
  await clock.run()

  expect([writeBegan < 105, later.value]).toEqual([true, 'new'])
})
