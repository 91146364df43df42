import { expect, test } from 'vitest'
import { Turn } from '../../src/base/turn'
import { Link } from '../../src/store/link'
import { StoreError } from '../../src/store/operation'

/** A link to a shard on which the test decides what fails. Time moves only as the test runs the probes. */
function linked() {
  const world = { now: 0, failure: () => undefined, reads: [], trips: [], answer: undefined }
  let timer
  const runtime = {
    now: () => world.now,
    atTurnEnd: setImmediate,
    after(delay, callback) {
      timer = { delay, callback }
    },
  }
  const shard = {
    async send(operations) {
      world.trips.push(operations.map(({ key }) => key).join(''))
      await world.answer
      for (const operation of operations) {
        const reason = world.failure(operation)
        world.reads.push(operation.key)
        if (reason) operation.fail(new StoreError(reason, 'as told'))
      }
    },
  }
  const log = { info() {}, warn() {}, error() {} }
  const link = new Link(
    shard,
    { runtime, turn: new Turn(runtime), log },
    { probe: () => link.evenIfDown.get('log'), onBack() {} },
  )
  /** Resolves with how long the probe was waited for. */
  async function probe() {
    const { delay, callback } = timer
    world.now += delay
    await callback()
    return delay
  }
  return { world, link, probe }
}

test.each([
  ['is answered', undefined],
  ['is refused at once', 'refused'],
])('a shard is not back until the key that failed %s', async (_name, reason) => {
  const { world, link, probe } = linked()
  world.failure = ({ key }) => (key === 'frozen' ? 'down' : undefined)
  await Promise.allSettled([link.get('fine'), link.get('frozen')])
  await probe()
  expect(link.isDown).toBe(true)
  world.failure = ({ key }) => (key === 'frozen' ? reason : undefined)
  await probe()
  expect(link.isDown).toBe(false)
})

test('a shard that passes its probes and fails again is left alone for longer each time, until it has held', async () => {
  const { world, link, probe } = linked()
  world.failure = ({ verb }) => (verb === 'set' ? 'down' : undefined)
  const delays = []
  for (const uptime of [0, 0, 0, 0, 0, 0, 5000]) {
    world.now += uptime
    await link.set('key', Buffer.alloc(1), 0).answered
    delays.push(await probe())
  }
  expect(delays).toEqual([250, 500, 1000, 2000, 3000, 3000, 250])
})

test('a probe stays small, however many keys have failed', async () => {
  const { world, link, probe } = linked()
  for (let outage = 0; outage < 20; outage++) {
    world.failure = () => 'down'
    await Promise.allSettled(Array.from({ length: 100 }, (_, key) => link.get(`${outage}:${key}`)))
    world.failure = () => undefined
    world.reads = []
    await probe()
  }
  expect(world.reads).toHaveLength(9)
})

test('a caller who loops during an outage leaves the event loop its turns', async () => {
  const { world, link } = linked()
  world.failure = () => 'down'
  await link.get('key').answered
  let hasTurned = false
  setImmediate(() => {
    hasTurned = true
  })
  await expect(link.get('key')).rejects.toMatchObject({ reason: 'down' })
  expect(hasTurned).toBe(true)
})

test('while an answer is awaited, a trip takes the operations of the next turn along, and waits no longer', async () => {
  const { world, link } = linked()
  const nextTurn = () => new Promise(setImmediate)
  let answer
  world.answer = new Promise((resolve) => (answer = resolve))
  const reads = []
  for (const key of 'abcde') {
    reads.push(link.get(key))
    await nextTurn()
  }
  expect(world.trips).toEqual(['a', 'bc', 'de'])
  answer()
  await Promise.all(reads)
  link.get('f')
  await nextTurn()
  expect(world.trips.at(-1)).toBe('f')
})

test('a long trip goes in slices, and later operations wait behind it', async () => {
  const { world, link } = linked()
  const answers = []
  Object.defineProperty(world, 'answer', { get: () => new Promise((resolve) => answers.push(resolve)) })
  const nextTurns = () => new Promise((resolve) => setImmediate(() => setImmediate(() => setImmediate(resolve))))
  const reads = Array.from({ length: 25_000 }, () => link.get('a'))
  for (const key of 'bcde') {
    await nextTurns()
    if (key !== 'e') reads.push(link.get(key))
    answers.shift()()
  }
  await Promise.all(reads)
  expect(world.trips).toEqual(['a'.repeat(10_000), 'a'.repeat(10_000), 'a'.repeat(5000), 'bcd'])
})

test('once a slice finds the shard down, the rest are not sent', async () => {
  const { world, link } = linked()
  world.failure = () => 'down'
  const deletes = Array.from({ length: 25_000 }, () => link.evenIfDown.delete('a'))
  await deletes[0].answered
  expect([world.trips.length, deletes.every(({ error }) => error.reason === 'down')]).toEqual([1, true])
})
