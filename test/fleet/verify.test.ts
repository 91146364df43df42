import { expect, test } from 'vitest'
import { startFleet } from '../support/fleet'
import { useMemcached } from '../support/stores'

const memcached = useMemcached()

/** The source is a row of counters that both processes write. Each is read as a value, in a batch, and as a page. */
function routes({ app, state }) {
  state.load = async (id) => ({ id, count: `${(await app.smartCache.client.get(`${state.table}-${id}`))?.value ?? 0}` })
  const tags = ({ params }) => [`row:${params.id}`]
  app.get('/rows/:id', { config: { cache: { ttl: '1h', tags } } }, ({ params }) => state.load(Number(params.id)))
}

async function readAndWrite({ app, state, pause }, { table, verifications, invalidates }) {
  const { smartCache } = app
  // With fewer rows, the next write would come in time to excuse any difference.
  const anyRow = () => Math.floor(Math.random() * 500)
  const deadline = Date.now() + 200_000
  const isDone = () => smartCache.stats().verifications >= verifications || Date.now() > deadline
  const loadMany = async (ids) => new Map(await Promise.all(ids.map(async (id) => [id, await state.load(id)])))
  const reads = [
    (id) => app.smartGet(id, () => state.load(id)),
    (id) => app.smartGetMany([id, anyRow(), anyRow(), anyRow()], loadMany),
    (id) => app.smartGet(['twice', id], () => app.smartGet(id, () => state.load(id)).then((row) => [row, row])),
    (id) => app.inject(`/rows/${id}`),
  ]
  let writes = 0
  async function write(id) {
    await smartCache.client.set(`${table}-${id}`, `${process.pid} ${++writes}`)
    await pause(Math.random() * 10)
    const soft = writes % 2 === 0
    if (invalidates)
      await Promise.all([smartCache.delete(id, { soft }), smartCache.invalidateTags(`row:${id}`, { soft })])
  }
  const repeat = async (step) => {
    while (!isDone()) await step(anyRow())
  }
  state.table = table
  await Promise.all([write, write, ...Array(8).fill(reads).flat()].map(repeat))
  return writes
}

async function run(verifications, invalidates) {
  const options = memcached.options({ nested: true, defaults: { verify: 1 } })
  const fleet = await startFleet(2, options, { routes })
  const writes = await fleet.runAll(readAndWrite, { table: options.namespace, verifications, invalidates })
  const stats = await fleet.runAll(({ app }) => app.close().then(() => app.smartCache.stats()))
  const sum = (counter) => stats[0][counter] + stats[1][counter]
  return { writes: writes[0] + writes[1], verifications: sum('verifications'), mismatches: sum('mismatches') }
}

test('a correct app under concurrent writes has no mismatch in 100,000 verified calls', {
  timeout: 240_000,
}, async () => {
  const { writes, verifications, mismatches } = await run(50_000, true)
  expect(verifications).toBeGreaterThanOrEqual(100_000)
  expect(writes).toBeGreaterThan(200)
  expect(mismatches).toBe(0)
})

test('the same app without its invalidations has mismatches', async () => {
  expect((await run(3000, false)).mismatches).toBeGreaterThan(0)
})
