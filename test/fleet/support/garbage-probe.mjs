// Makes calls of one kind that each carry ballast, and prints how much of it minor collections leave behind, as JSON.
import { connect } from 'node:net'
import { getHeapStatistics } from 'node:v8'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'

const { options, kind } = JSON.parse(process.argv[2])
const BALLAST_BYTES = 96 * 1024
const ROUNDS = 20
const KEYS = 8
const ballast = () => new Array(BALLAST_BYTES / 8).fill(0)

const app = Fastify()
await app.register(dogpile, options)
let onResponse
app.addHook('onRequest', async (request) => {
  request.ballast = ballast()
})
app.addHook('onResponse', async () => onResponse())
app.get('/route/:id', { config: { cache: { ttl: '1h' } } }, async ({ params }) => params)
const inBackground = { handlerTimeout: 60_000, config: { cache: { ttl: '1h', background: true } } }
app.get('/background/:id', inBackground, async ({ params }) => params)
app.get('/reply/:id', ({ params }, reply) => reply.cached(params.id, '1h', () => params))
await app.listen({ host: '127.0.0.1', port: 0 })
const socket = connect(app.server.address().port, '127.0.0.1').resume()

const request = (path, ids) =>
  new Promise((resolve) => {
    let due = ids.length
    onResponse = () => --due === 0 && resolve()
    socket.write(ids.map((id) => `GET /${path}/${id} HTTP/1.1\r\nHost: shop\r\n\r\n`).join(''))
  })
const each = (ids, call) => Promise.all(ids.map((id) => call(id, ballast())))

const ask = {
  'cached routes': (ids) => request('route', ids),
  'reply.cached': (ids) => request('reply', ids),
  smartGet: (ids) => each(ids, (id, held) => app.smartGet(id, '1h', () => held.length)),
  smartGetMany: (ids) => each(ids, (id, held) => app.smartGetMany([id], '1h', () => new Map([[id, held.length]]))),
  refresh: (ids) => each(ids, (id, held) => app.smartCache.refresh(id, '1h', () => held.length)),
  async 'routes with background'(ids) {
    await request('background', ids)
    await app.smartCache.clear({ soft: true })
    const target = app.smartCache.stats().generations + KEYS
    await request('background', ids)
    while (app.smartCache.stats().generations < target) await new Promise(setImmediate)
  },
}[kind]

/** Each key is asked for twice, so that one caller generates and one waits. */
async function round(number) {
  await ask(Array.from({ length: 2 * KEYS }, (_, index) => `${number}-${index % KEYS}`))
  // Its trip is answered behind all that the calls left under way.
  await app.smartCache.delete('none')
  await app.smartCache.delete('none')
  globalThis.gc({ type: 'minor' })
}

await round('first')
// What a server has had since it started is old.
globalThis.gc()
globalThis.gc()
const before = getHeapStatistics().used_heap_size
for (let number = 0; number < ROUNDS; number++) await round(number)
const left = getHeapStatistics().used_heap_size - before
console.log(JSON.stringify({ share: left / (ROUNDS * 2 * KEYS * BALLAST_BYTES), stats: app.smartCache.stats() }))
socket.destroy()
await app.close()
