import { afterEach, expect, test, vi } from 'vitest'
import { ChangeLog } from '../../src/cache/protocol/change-log'
import { Lease } from '../../src/cache/protocol/lease'
import { StoreError } from '../../src/store/operation'
import { stage } from './stage'
import { names } from './world/write-log'

const LAG = { replicaLag: 1000 }
const WRITTEN_AT = 5000

afterEach(() => vi.restoreAllMocks())

/** Two nodes that know the server, and a replica that gets the write a whole `replicaLag` after it was made. */
function withReplica(given = {}) {
  const staged = stage({ times: LAG, ...given })
  const { clock, nodes } = staged
  for (const { values } of nodes) void values.get('other', () => 'any')
  const readReplica = () => (clock.now < WRITTEN_AT + LAG.replicaLag ? 'old' : 'new')
  return { ...staged, readReplica }
}

test('promise 9: hearing of a gap during a slow generation does not prolong what it read too early', async () => {
  const { clock, call, sleep, nodes, server, readReplica } = withReplica()
  clock.after(WRITTEN_AT, () => nodes[1].values.delete('key', false))
  call(WRITTEN_AT + 100, 0, async () => {
    const row = readReplica()
    await sleep(3000)
    return row
  })
  clock.after(WRITTEN_AT + 3000, () => {
    server.delete(names.changeLog)
    void nodes[0].values.get('other', () => 'any')
  })
  const later = call(WRITTEN_AT + 3200, 1, readReplica)
  await clock.run()
  expect(later.value).toBe('new')
})

test.each([false, true])(
  'promise 9: a generation that begins between the two steps of a set lasts only for the window (proxied: %s)',
  async (proxied) => {
    const { clock, call, sleep, nodes, intercept, readReplica } = withReplica({ proxied })
    // The setter hears late that its value is stored, and only then invalidates the key.
    intercept('cas', (send, _key, value) => send().then(() => value.includes('"new"') && sleep(100)))
    clock.after(WRITTEN_AT, () => nodes[0].values.set('key', 'new'))
    clock.after(WRITTEN_AT + 50, () => nodes[1].values.refresh('key', readReplica))
    const later = call(WRITTEN_AT + 4000, 1, readReplica)
    await clock.run()
    expect(later.value).toBe('new')
  },
)

test('promise 9: a skipped value is not for a caller who came after the window, while its commit hung', async () => {
  const { clock, call, sleep, nodes, readReplica } = withReplica()
  clock.after(WRITTEN_AT, () => nodes[0].values.delete('key', false))
  async function refuseLate() {
    await sleep(400)
    throw new StoreError('refused', 'out of memory')
  }
  clock.after(WRITTEN_AT, () => vi.spyOn(Lease.prototype, 'commit').mockImplementationOnce(refuseLate))
  call(WRITTEN_AT + 100, 0, async ({ skip }) => {
    const row = readReplica()
    skip()
    await sleep(850)
    return row
  })
  const later = call(WRITTEN_AT + 1200, 0, readReplica)
  await clock.run()
  expect(later.value).toBe('new')
})

test('replacing a value whose window is over is no news to other processes', async () => {
  const { clock, call, nodes, readReplica } = withReplica()
  clock.after(WRITTEN_AT, () => nodes[1].values.delete('key', false))
  call(WRITTEN_AT + 100, 0, readReplica)
  const announce = vi.spyOn(ChangeLog.prototype, 'announce')
  clock.after(WRITTEN_AT + 200, () => announce.mockClear())
  const later = call(WRITTEN_AT + 1110, 0, readReplica)
  await clock.run()
  expect([later.value, announce.mock.calls]).toEqual(['new', []])
})

test("a ttl counts from the generator's end, though the wait for the change log goes on", async () => {
  const { clock, call, sleep, nodes } = withReplica()
  clock.after(WRITTEN_AT, () => vi.spyOn(ChangeLog.prototype, 'catchUp').mockImplementationOnce(() => sleep(500)))
  call(WRITTEN_AT, 0, () => 'v', { ttl: 1 })
  let peeked
  clock.after(WRITTEN_AT + 1200, async () => (peeked = await nodes[1].values.peek('key')))
  await clock.run()
  expect(peeked).toMatchObject({ value: 'v', fresh: false })
})
