// How much a process grows, with default options, as distinct keys pass through it. Run `npm run build` first.
import { startMemcached } from '../scripts/memcached.mjs'
import { memoryGrowth } from './memory-growth.mjs'

const MARKS = [100_000, 1_000_000]
const printRow = (cells) => console.log(`| ${cells.map((cell) => cell.padEnd(14)).join(' | ')} |`)

async function rowFor(store, kind) {
  const memcached = store === 'memcached' ? await startMemcached() : undefined
  try {
    const { growth, stats } = await memoryGrowth({ servers: memcached?.address ?? 'memory' }, kind, MARKS)
    const sizes = growth.map((bytes) => `${(bytes / 2 ** 20).toFixed(1)} MiB`)
    return [store, kind, ...sizes, String(stats.generations), String(stats.storeErrors)]
  } finally {
    await memcached?.stop()
  }
}

console.log(`Growth of heap plus external memory after gc, on Node ${process.version}. local.maxBytes is 64 MiB.`)
console.log('This takes some minutes.\n')
const counts = MARKS.map((mark) => `${mark.toLocaleString('en')} keys`)
const headings = ['store', 'entries', ...counts, 'generations', 'store errors']
printRow(headings)
printRow(headings.map(() => '---'))
await Promise.all(
  ['memcached', 'in-process'].flatMap((store) =>
    ['values', 'routes'].map((kind) => rowFor(store, kind).then(printRow)),
  ),
)
