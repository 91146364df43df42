import { startMemcached } from '../../scripts/memcached.mjs'
import { memoryGrowth } from '../support/memory-growth.mjs'
import { figure, printTable } from '../support/report.mjs'
import { scope } from '../support/scope.mjs'

const MARKS = [100_000, 1_000_000]

function rowFor(store, kind) {
  return scope(async (own) => {
    const servers = store === 'memcached' ? (await own(startMemcached())).address : 'memory'
    const { growth, stats } = await memoryGrowth({ servers }, kind, MARKS)
    const sizes = growth.map((bytes) => figure(bytes / 2 ** 20, 1))
    return [`${kind}, ${store}`, ...sizes, figure(stats.generations), figure(stats.storeErrors)]
  })
}

export default async function memory() {
  const rows = ['memcached', 'in-process'].flatMap((store) => ['values', 'routes'].map((kind) => rowFor(store, kind)))
  printTable(
    'Growth of heap and buffers in MiB, after a collection, with the default local.maxBytes of 64 MiB',
    ['', ...MARKS.map((mark) => `${figure(mark)} keys`), 'generations', 'store errors'],
    await Promise.all(rows),
  )
}
