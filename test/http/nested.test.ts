import { Readable } from 'node:stream'
import { describe, expect, test } from 'vitest'
import { startApp, stopClock } from '../support/stores'

const cache = { ttl: '1h' }

async function start(options = {}) {
  const app = await startApp({ servers: 'memory', nested: true, ...options })
  const row = { name: 'old' }
  const user = () => app.smartGet('user', '1h', () => row.name)
  const change = () => {
    row.name = 'new'
    return app.smartCache.delete('user')
  }
  const body = async (url) => (await app.inject(url)).body
  return { app, user, change, body }
}

/** Routes whose stored response is made from `user()`. */
const PAGES = {
  'the handler': (user) => ({ handler: async () => user() }),
  'a preSerialization hook, after reply.send': (user) => ({
    preSerialization: async () => ({ name: await user() }),
    handler: (_request, reply) => void reply.send({}),
  }),
  'a preSerialization hook, after a return': (user) => ({
    preSerialization: async () => ({ name: await user() }),
    handler: async () => ({}),
  }),
  'a stream given to reply.send': (user) => ({ handler: (_request, reply) => reply.send(streamOf(user)) }),
  'a stream that is returned': (user) => ({ handler: async () => streamOf(user) }),
}

function streamOf(user) {
  async function* page() {
    yield await user()
  }
  return Readable.from(page())
}

describe.each(Object.keys(PAGES))('a page that reads a value in %s', (name) => {
  test('nested: is invalidated with it', async () => {
    const { app, user, change, body } = await start()
    app.route({ method: 'GET', url: '/', config: { cache }, ...PAGES[name](user) })
    expect(await body('/')).toContain('old')
    await change()
    expect(await body('/')).toContain('new')
  })

  test('maxGenerations: does not wait for its own slot', async () => {
    const { app, user } = await start({ nested: false, maxGenerations: 1, defaults: { maxWait: '1s' } })
    app.route({ method: 'GET', url: '/', config: { cache }, ...PAGES[name](user) })
    expect((await app.inject('/')).body).toContain('old')
  })
})

test.each([
  ['is stored', () => {}],
  ['has no-store', (reply) => reply.header('cache-control', 'no-store')],
  ['sets a cookie', (reply) => reply.header('set-cookie', 'a=b')],
  ['has a status that is not stored', (reply) => reply.code(202)],
])('nested: a value made from a cached route whose response %s follows what that read', async (_, shape) => {
  const { app, user, change, body } = await start()
  app.get('/inner', { config: { cache } }, async (_request, reply) => {
    shape(reply)
    return user()
  })
  const outer = () => app.smartGet('outer', '1h', () => body('/inner'))
  expect(await outer()).toBe('old')
  await change()
  expect(await outer()).toBe('new')
})

test('nested: a page that was revalidated with a 304 still follows the value in its body', async () => {
  const advance = stopClock()
  const { app, user, change, body } = await start()
  let revalidations = 0
  app.get('/', { config: { cache: { ttl: 'headers' } } }, async (request, reply) => {
    reply.header('etag', '"1"').header('cache-control', 'max-age=60')
    if (request.headers['if-none-match'] !== '"1"') return user()
    revalidations++
    return reply.code(304).send()
  })
  await body('/')
  advance(61_000)
  expect(await body('/')).toBe('old')
  expect(revalidations).toBe(1)
  await change()
  expect(await body('/')).toBe('new')
})

test('nested: a value made from a cached route behind middleware that wraps writeHead follows what that read', async () => {
  const { app, user, change, body } = await start()
  app.addHook('onRequest', async (_request, { raw }) => {
    const { writeHead } = raw
    raw.writeHead = (...given) => writeHead.apply(raw, given)
  })
  app.get('/inner', { config: { cache } }, async () => user())
  const outer = () => app.smartGet('outer', '1h', () => body('/inner'))
  expect(await outer()).toBe('old')
  await change()
  expect(await body('/inner')).toBe('new')
  expect(await outer()).toBe('new')
})
