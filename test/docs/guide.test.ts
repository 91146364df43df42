/** The guide's code. That which needs a database is in test/interop/postgres/guide.test.ts. */
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import dogpile from '../../src/plugin'
import { bareApp, cachingApp } from '../http/app'
import { freePort } from '../support/memcached'
import { fail, manualGenerator, startApp, stopClock, unreachable, useMemcached } from '../support/stores'
import { database } from './database'
import { runExample } from './examples'

const memcached = useMemcached()
const run = (heading, given, modules) => runExample('docs/guide.md', heading, given, modules)
const auth = async () => {}
const statusOf = ({ headers }) => headers['cache-status']
/** The plugin, with `overrides` in place of the example's own options. */
const pluginWith = (overrides) => Object.assign((app, options) => dogpile(app, { ...options, ...overrides }), dogpile)

test('a first route is stored, hit and bypassed, as its table says', async () => {
  const [app, source] = [bareApp(), database()]
  // The machine may have servers of its own on the example's ports.
  const listen = app.listen.bind(app)
  app.listen = () => listen({ host: '127.0.0.1', port: 0 })
  await run('A first route', source, { fastify: () => app, 'fastify-dogpile': pluginWith(memcached.options()) })
  const visit = async (headers) =>
    (await fetch(`${app.listeningOrigin}/report`, { method: 'HEAD', headers })).headers.get('cache-status')
  expect(await visit()).toBe('dogpile; fwd=uri-miss; stored')
  expect(await visit()).toMatch(/^dogpile; hit; ttl=\d+$/)
  expect(await visit({ cookie: 'a=1' })).toBe('dogpile; fwd=bypass; detail=cookie')
  expect(source.buildReport).toHaveBeenCalledTimes(2)
})

test('a value is stored under its key, tag and name', async () => {
  const app = await cachingApp()
  const { top, user } = await run('A value', { app, ...database() })
  expect([top, await app.smartGet(['user', '7'], unreachable)]).toEqual([['ten'], user])
  expect(app.smartCache.statsByName().user.generations).toBe(1)
  await app.smartCache.invalidateTags('users')
  expect(await app.smartCache.peek(['user', 7])).toBeUndefined()
})

test('a 404 is remembered for ten seconds, or until its key is invalidated', async () => {
  const advance = stopClock()
  const [app, findUser] = [await cachingApp(), vi.fn()]
  await run('Sending a value', { app, auth, findUser })
  const ask = async () => [(await app.inject('/users/7')).statusCode, findUser.mock.calls.length]

  expect(await ask()).toEqual([404, 1])
  expect(await ask()).toEqual([404, 1])
  advance(10_000)
  expect(await ask()).toEqual([404, 2])
  findUser.mockReturnValue({ id: 7 })
  await app.smartCache.delete(['user', 7])
  expect(await ask()).toEqual([200, 3])
})

test('reply.cached resolves with undefined', async () => {
  const app = await cachingApp()
  const resolved = []
  app.get('/', async (_, reply) => void resolved.push(await reply.cached('key', () => 'value')))
  expect((await app.inject('/')).body).toBe('value')
  await vi.waitFor(() => expect(resolved).toEqual([undefined]))
})

test('with ttl: 0, callers that overlap share a result, and with bypass they do not', async () => {
  const app = await cachingApp()
  const both = (policy) => Promise.all(['ann', 'bob'].map((name) => app.smartGet('me', policy, async () => name)))
  expect([await both({ ttl: 0 }), await both({ bypass: true })]).toEqual([
    ['ann', 'ann'],
    ['ann', 'bob'],
  ])
})

test.each([
  ['up', () => memcached.options()],
  ['down', async () => ({ servers: `127.0.0.1:${await freePort()}` })],
])('a write succeeds, and is seen, with the server %s', async (_, options) => {
  const [app, source] = [await startApp(await options()), database()]
  await run('A write', { app, auth, ...source })
  const { renameUser } = await run('Invalidating from code', { app, ...source })
  app.get('/profiles/:id', { config: { cache: { ttl: '1h' } } }, source.loadUser)
  const read = async () => [
    (await app.smartGet(['user', 7], source.loadUser)).name,
    (await app.smartGet('list', { tags: ['users'] }, source.loadUser)).name,
    (await app.inject('/profiles/7')).json().name,
  ]

  expect(await read()).toEqual(['Ann', 'Ann', 'Ann'])
  expect((await app.inject({ method: 'PUT', url: '/users/7', body: { name: 'Bea' } })).statusCode).toBe(200)
  expect(await read()).toEqual(['Bea', 'Bea', 'Bea'])
  await renameUser(7, 'Cat')
  expect(await read()).toEqual(['Cat', 'Bea', 'Bea'])
})

describe.each([
  ['with nested, a page follows', {}, 'About Bea'],
  ['without it, a page misses', { nested: false }, 'About Ann'],
])('%s', (_, overrides, expected) => {
  async function start() {
    const [app, source] = [bareApp(), database()]
    await run('Pages made from values', { app, dogpile: pluginWith(overrides), servers: 'memory', ...source })
    const title = async () => (await app.inject('/profiles/7')).json().title
    expect(await title()).toBe('About Ann')
    await source.saveUser(7, { name: 'Bea' })
    return { app, title }
  }

  test('a delete of the value behind it', async () => {
    const { app, title } = await start()
    await app.smartCache.delete(['user', 7])
    expect(await title()).toBe(expected)
  })

  test('a soft invalidation of both', async () => {
    const { app, title } = await start()
    await app.smartCache.clear({ soft: true })
    const slow = manualGenerator()
    const regenerating = app.smartGet(['user', 7], slow)
    const generation = await slow.run(0)
    expect(await title()).toBe('About Ann')
    generation.open({ name: 'Bea' })
    await regenerating
    expect(await title()).toBe(expected)
  })
})

test("a user's page is their own, and a tenant's is shared by its users alone", async () => {
  const app = await cachingApp()
  const userIdOf = ({ headers }) => headers.authorization
  const tenantOf = (request) => userIdOf(request).split('@')[1]
  await run('Users and tenants', {
    app,
    auth,
    userIdOf,
    tenantOf,
    loadUser: async (id) => id,
    loadTeam: async (id) => id,
  })
  async function ask(url, authorization) {
    const response = await app.inject({ url, headers: { authorization } })
    return `${response.body} ${statusOf(response).includes('; hit') ? 'hit' : 'miss'}`
  }
  async function askAll(url) {
    return [await ask(url, 'ann@a'), await ask(url, 'ann@a'), await ask(url, 'bob@a'), await ask(url, 'cat@b')]
  }

  expect(await askAll('/me')).toEqual(['ann@a miss', 'ann@a hit', 'bob@a miss', 'cat@b miss'])
  expect(await askAll('/team')).toEqual(['a miss', 'a hit', 'a hit', 'b miss'])
  await app.smartCache.invalidateTags('team:a')
  expect(await askAll('/team')).toEqual(['a miss', 'a hit', 'a hit', 'b hit'])
})

test('in production, an old value stands in, a cache can be switched off, and SIGTERM closes the app', async () => {
  const advance = stopClock()
  const [app, off, handlers] = [bareApp(), new Set(), {}]
  const process = {
    env: { MEMCACHED_SERVERS: 'memory' },
    once: (signal, run) => Object.assign(handlers, { [signal]: run }),
  }
  const random = vi.spyOn(Math, 'random').mockReturnValue(0.5)
  onTestFinished(() => random.mockRestore())
  await run('Going to production', { app, auth, dogpile, process, isSwitchedOff: (name) => off.has(name) })
  const price = (generate) => app.smartGet('price', { ttl: '1m', name: 'price' }, generate)

  await price(() => 1)
  advance(30 * 60_000)
  expect(await price(fail)).toBe(1)
  off.add('price')
  expect(await price(() => 2)).toBe(2)
  expect((await app.inject('/cache-stats')).json().price).toMatchObject({ generationErrors: 1, bypasses: 1 })
  await handlers.SIGTERM()
  await expect(app.smartGet('other', unreachable)).rejects.toMatchObject({ code: 'FST_DOGPILE_CLOSED' })
})

test("a new version shares nothing with the old release but the old one's invalidations", async () => {
  const options = memcached.options()
  const [old, app, source] = [await startApp(options), await startApp(options), database()]
  old.get('/report', { config: { cache: { ttl: '1h' } } }, async () => 'old shape')
  await Promise.all([old.smartGet(['user', 7], () => 'old shape'), old.inject('/report')])

  const { user } = await run('A release that changes a shape', { app, ...source })
  expect([user.name, (await app.inject('/report')).json()]).toEqual(['Ann', ['Ann']])
  expect([await old.smartGet(['user', 7], unreachable), (await old.inject('/report')).body]).toEqual([
    'old shape',
    'old shape',
  ])

  await Promise.all([old.smartCache.delete(['user', 7]), old.smartCache.purge('/report')])
  expect(await app.smartCache.peek(['user', 7], { version: 2 })).toBeUndefined()
  expect(statusOf(await app.inject('/report'))).not.toContain('; hit')
})
