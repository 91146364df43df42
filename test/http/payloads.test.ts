import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createReadStream, readFileSync } from 'node:fs'
import { PassThrough, Readable, Stream } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { gate, until } from '../support/until'
import { ask, listen, oneRoute, open, statusOf } from './app'

const PNG = Buffer.concat([Buffer.from('89504e470d0a1a0a', 'hex'), randomBytes(2000)])

function legacyStream() {
  const stream = new Stream()
  setImmediate(() => stream.emit('data', 'old') && stream.emit('end'))
  return stream
}

async function* breaking() {
  yield 'half'
  throw new Error('broke')
}

const KINDS = {
  string: [() => 'snow ☃', 'snow ☃', 'text/plain; charset=utf-8'],
  'empty string': [() => '', '', 'text/plain; charset=utf-8'],
  object: [() => ({ a: [1] }), '{"a":[1]}', 'application/json; charset=utf-8'],
  null: [() => null, 'null', 'application/json; charset=utf-8'],
  nothing: [async () => {}, '', undefined],
  'PNG Buffer': [(reply) => reply.type('image/png').send(PNG), PNG, 'image/png'],
  'typed array': [() => new Uint8Array([1, 2, 3]).subarray(1), Buffer.from([2, 3]), 'application/octet-stream'],
  'file stream': [() => createReadStream(import.meta.filename), readFileSync(import.meta.filename), undefined],
  'stream of strings': [(reply) => reply.type('text/csv').send(Readable.from(['a', 'b'])), 'ab', 'text/csv'],
  'stream of the oldest kind': [legacyStream, 'old', undefined],
  'web stream': [() => new Blob([PNG]).stream(), PNG, undefined],
  Response: [() => new Response(PNG, { headers: { 'content-type': 'image/png' } }), PNG, 'image/png'],
  'empty Response': [() => new Response(null), '', undefined],
}

describe.each([false, true])('with http2: %s', (http2) => {
  async function served(handler, cache = {}, plugin = {}) {
    const route = await oneRoute(cache, (_request, reply, run) => handler(reply, run), { server: { http2 }, plugin })
    const origin = await listen(route.app)
    return Object.assign(route, {
      ask: (method) => ask(origin, '/', { http2, method }),
      open: () => open(origin, '/', { http2 }),
    })
  }

  test.each(Object.entries(KINDS))('a hit has the same bytes and type as the %s', async (_, [make, bytes, type]) => {
    const route = await served(make)
    for (const response of [await route.ask(), await route.ask()]) {
      expect([response.statusCode, response.bytes, response.headers['content-type']]).toEqual([
        200,
        Buffer.from(bytes),
        type,
      ])
    }
    const head = await route.ask('HEAD')
    expect([head.body, head.headers['content-length']]).toEqual(['', String(Buffer.byteLength(bytes))])
    expect(route.runs).toBe(1)
  })

  test.each([204, 301, 404])('status %i is stored', async (status) => {
    const route = await served((reply) => reply.code(status).header('location', '/b').send())
    await route.ask()
    expect(await route.ask()).toMatchObject({
      statusCode: status,
      headers: { location: '/b', age: expect.any(String) },
    })
  })

  test.each([{ status: 403 }, { headers: { 'set-cookie': ['a=1'] } }])(
    'a Response with %j is not stored',
    async (init) => {
      const route = await served((_reply, run) => new Response(`run ${run}`, init))
      await route.ask()
      expect(await route.ask()).toMatchObject({
        statusCode: init.status ?? 200,
        body: 'run 2',
        headers: init.headers ?? {},
      })
    },
  )

  test.each([
    ['breaks half-way', () => Readable.from(breaking())],
    ['breaks inside a Response', () => new Response(Readable.toWeb(Readable.from(breaking(), { objectMode: false })))],
    [
      'is destroyed without an error',
      () =>
        new Readable({
          read() {
            this.destroy()
          },
        }),
    ],
    ['cannot be opened', () => createReadStream(`${import.meta.filename}.missing`)],
  ])('a stream that %s is not stored', async (_, make) => {
    const route = await served((reply, run) =>
      reply.header('cache-control', 'max-age=9').send(run === 1 ? make() : 'whole'),
    )
    const failed = await route.ask()
    expect([failed.statusCode, failed.headers['cache-control']]).toEqual([500, undefined])
    expect((await route.ask()).body).toBe('whole')
  })

  test('a stream shorter than its Content-Length is not stored', async () => {
    const route = await served((reply, run) =>
      reply.header('content-length', 5).send(Readable.from([run === 1 ? 'wh' : 'whole'])),
    )
    expect((await route.ask()).statusCode).toBe(500)
    expect((await route.ask()).body).toBe('whole')
  })

  test('a client that reads nothing holds up no other', async () => {
    const chunk = Buffer.alloc(2 ** 20, 1)
    const route = await served((reply) => reply.type('a/b').send(Readable.from(Array(12).fill(chunk))))
    const idle = route.open()
    await route.started()
    expect([(await route.ask()).bytes.length, route.runs]).toEqual([12 * chunk.length, 1])
    idle.leave()
  })

  test('a stream past maxValueBytes is sent whole and not stored', async () => {
    const chunks = Array.from({ length: 50 }, () => randomBytes(4000))
    const route = await served(() => Readable.from(chunks), {}, { maxValueBytes: 10_000 })
    for (const response of [await route.ask(), await route.ask()])
      expect(response.bytes.equals(Buffer.concat(chunks))).toBe(true)
    expect(route.runs).toBe(2)
  })

  test.each([
    ['an event stream', 'Text/Event-Stream', {}],
    ['a stream that outlasts generationTime', 'text/plain', { generationTime: 0.05 }],
  ])('%s flows to its client, and ends when the client leaves', async (_, type, cache) => {
    const source = new PassThrough()
    source.write('first')
    const route = await served((reply) => reply.type(type).send(source), cache)
    const client = route.open()
    const head = await client.head
    expect(String(await once(head.stream, 'data'))).toBe('first')
    expect(statusOf(head)).not.toContain('stored')
    client.leave()
    await until(() => source.destroyed)
  })

  test('HEAD does not read a stream that will not be stored', async () => {
    const endless = new PassThrough()
    const route = await served((reply) => reply.header('cache-control', 'no-store').send(endless))
    expect([(await route.ask('HEAD')).statusCode, endless.destroyed]).toEqual([200, true])
  })

  test('a handler that awaits its reply goes on only after the stream is read', async () => {
    const ended = gate()
    const route = await served(async (reply) => {
      const stream = createReadStream(import.meta.filename)
      await reply.send(stream)
      ended.open(stream.readableEnded)
    })
    await route.ask()
    expect(await ended.promise).toBe(true)
  })
})

test('a stream that a hook makes of a chunked response is still chunked', async () => {
  const route = await oneRoute(
    {},
    (_request, reply) =>
      reply
        .header('transfer-encoding', 'chunked')
        .type('a/b')
        .send(Readable.from(['page'])),
    { onSend: async (_request, _reply, payload) => Readable.from([payload]) },
  )
  expect(await ask(await listen(route.app), '/')).toMatchObject({
    body: 'page',
    headers: { 'transfer-encoding': 'chunked' },
  })
})

test.each([
  ['a header that Node refuses', (reply) => reply.header('x-echo', 'a\r\nb: c').send('page')],
  ['a payload that Fastify refuses', (reply) => reply.type('text/plain').send({})],
])('%s fails that request alone', async (_, make) => {
  const route = await oneRoute({}, (_request, reply, run) => (run === 1 ? make(reply) : 'page'))
  const origin = await listen(route.app)
  await ask(origin, '/').catch(() => {})
  expect(await ask(origin, '/')).toMatchObject({ statusCode: 200, body: 'page' })
})

test.each([[['text/html']], ['html'], ['text/html, charset=utf-8'], ['text/html,text/html']])(
  'a stream keeps the Content-Type %j on a hit',
  async (type) => {
    const route = await oneRoute({}, (_request, reply) => reply.header('content-type', type).send(Readable.from(['a'])))
    const [miss, hit] = [await route.get(), await route.get()]
    expect([`${miss.headers['content-type']}`, `${hit.headers['content-type']}`, hit.body, route.runs]).toEqual([
      `${type}`,
      `${type}`,
      'a',
      1,
    ])
  },
)
