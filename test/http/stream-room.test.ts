import { connect } from 'node:net'
import { Readable } from 'node:stream'
import { expect, onTestFinished, test } from 'vitest'
import { gate, until } from '../support/until'
import { ask, listen, oneRoute, open, statusOf, times } from './app'

const MIB = 1 << 20
const CHUNK = Buffer.alloc(MIB / 16, 'x')

/** Serves `?mib=` mebibytes. `readAhead` adds up what each stream had given by the time its response began. */
async function downloads(held) {
  const onSend = async (request) => {
    route.readAhead += request.given ?? 0
    route.begun++
    if (request.query.held) await held
  }
  const handler = (request, reply) => {
    request.given = 0
    const read = function () {
      this.push(request.given < request.query.mib * MIB ? CHUNK : null)
      request.given += CHUNK.length
    }
    return reply.type('text/plain').send(new Readable({ read }))
  }
  const route = await oneRoute({ query: ['file'] }, handler, { onSend })
  const origin = await listen(route.app)
  const stall = async (path) => {
    const client = open(origin, path)
    onTestFinished(client.leave)
    await client.head
    return client
  }
  return Object.assign(route, { readAhead: 0, begun: 0, stall, ask: (path) => ask(origin, path) })
}

test('a stream that has proved too large is not read ahead for sixteen slow clients', async () => {
  const route = await downloads()
  expect((await route.ask('/?mib=24')).bytes.length).toBe(24 * MIB)
  route.readAhead = 0
  const clients = await times(16, () => route.stall('/?mib=24'))
  expect(route.readAhead).toBeLessThan(16 * MIB)
  expect((await clients[0].done()).bytes.length).toBe(24 * MIB)
})

test('once it has shrunk, it is stored again', async () => {
  const route = await downloads()
  await route.ask('/?mib=17')
  await route.ask('/?mib=1')
  expect(statusOf(await route.ask('/?mib=1'))).toContain('stored')
})

test.each(['leave', 'done'])('many streams share one bound, which is free again when their clients %s', async (end) => {
  // Held in a hook, since a socket's own buffers would take megabytes off the count.
  const release = gate()
  const route = await downloads(release.promise)
  const stalled = times(16, (file) => route.stall(`/?mib=17&file=${file}&held=1`))
  await until(() => route.begun === 16)
  expect(route.readAhead).toBeLessThan(72 * MIB)
  expect(statusOf(await route.ask('/?mib=0.0625&file=small'))).toContain('stored')
  expect(statusOf(await route.ask('/?mib=15&file=large'))).toContain('detail=body')
  release.open()
  for (const client of await stalled) expect((await client[end]())?.bytes.length).toBe({ done: 17 * MIB }[end])
  await until(async () => statusOf(await route.ask('/?mib=15&file=large')).includes('stored'))
})

test('the room of pipelined downloads is free again when their client leaves', async () => {
  const route = await downloads()
  const socket = connect(route.app.server.address().port, '127.0.0.1')
  onTestFinished(() => socket.destroy())
  for (let file = 0; file < 12; file++) socket.write(`GET /?mib=20&file=${file} HTTP/1.1\r\nHost: shop\r\n\r\n`)
  await until(() => route.begun === 12)
  socket.destroy()
  await until(async () => statusOf(await route.ask('/?mib=15&file=large')).includes('stored'))
  expect(route.app.warnings()).toEqual([])
})
