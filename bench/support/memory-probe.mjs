// Passes distinct keys through one app, and prints how much the process has grown at each of `marks`, as JSON.
import { connect } from 'node:net'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'

const { options, kind, marks } = JSON.parse(process.argv[2])
const AT_ONCE = 100
const policy = { ttl: '1h' }
const product = (id) => ({ id, name: `Product ${id}`, description: String(id).padEnd(200, '.') })

const app = Fastify()
await app.register(dogpile, options)
let onResponse
app.addHook('onResponse', async () => onResponse())
app.get('/products/:id', { config: { cache: policy } }, async ({ params }) => product(params.id))
await app.listen({ host: '127.0.0.1', port: 0 })
// Pipelined on a bare socket: an HTTP client in this process would take longer than the app, and be measured with it.
const socket = connect(app.server.address().port, '127.0.0.1').resume()

const getValue = (id) => app.smartGet(['product', id], { ...policy, tags: [`id:${id}`] }, () => product(id))

const ask = {
  // Every other value is asked for often enough to be kept parsed.
  values: (ids) => Promise.all(ids.flatMap((id) => Array(id % 2 ? 4 : 1).fill(id)).map(getValue)),
  routes: (ids) =>
    new Promise((resolve) => {
      let due = ids.length
      onResponse = () => --due === 0 && resolve()
      socket.write(ids.map((id) => `GET /products/${id} HTTP/1.1\r\nHost: shop\r\n\r\n`).join(''))
    }),
}[kind]

async function bytesInUse() {
  // A Buffer's memory is given back only after the collection that finds it unused.
  for (let round = 0; round < 3; round++) {
    await new Promise(setImmediate)
    globalThis.gc()
  }
  const { heapUsed, external } = process.memoryUsage()
  return heapUsed + external
}

await ask(['first'])
const before = await bytesInUse()
const growth = []
let next = 0
for (const mark of marks) {
  while (next < mark) await ask(Array.from({ length: Math.min(AT_ONCE, mark - next) }, () => next++))
  growth.push((await bytesInUse()) - before)
}
console.log(JSON.stringify({ growth, stats: app.smartCache.stats() }))
socket.destroy()
await app.close()
