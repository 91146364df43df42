import { metrics } from '@opentelemetry/api'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { Registry } from 'prom-client'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import dogpile from '../../src/plugin'
import { bareApp } from '../http/app'
import { startApp, unreachable, useMemcached } from '../support/stores'
import { database } from './database'
import { compiled, runExample } from './examples'
import { read } from './pages'

const memcached = useMemcached()
const memoryApp = (options) => startApp({ servers: 'memory', ...options })
const auth = async () => {}
const userIdOf = ({ headers }) => headers.authorization

const rename = (app, name) => app.inject({ method: 'PUT', url: '/users/7', body: { name } })

test('every example in the manual compiles', async () => {
  expect((await compiled()).result).toEqual({ code: 0, output: '' })
})

test("the README's app caches its reads until its write", async () => {
  const source = database()
  // The example names memcached's usual port, where the machine may have a server of its own.
  const modules = { 'fastify-dogpile': Object.assign((app) => dogpile(app, memcached.options()), dogpile) }
  const { app, top } = await runExample('README.md', 'fastify-dogpile', { auth, ...source }, modules)
  onTestFinished(() => app.close())
  const read = async () => [(await app.inject('/users/7')).json().name, ...(await app.inject('/report')).json()]

  expect([top, await read(), await read()]).toEqual([['ten'], ['Ann', 'Ann'], ['Ann', 'Ann']])
  expect([source.loadUser.mock.calls.length, source.buildReport.mock.calls.length]).toEqual([1, 1])
  await rename(app, 'Bea')
  expect(await read()).toEqual(['Bea', 'Bea'])
})

describe('values.md', () => {
  test("a batch stores smartGet's entries, each with its own tag", async () => {
    const app = await memoryApp()
    const loadUsers = async (ids) => ids.toReversed().map((id) => ({ id, team: id % 2 }))
    const { users } = await runExample('docs/reference/values.md', 'Many keys at once', { app, loadUsers })
    expect(users.map(({ id }) => id)).toEqual([7, 8, 9])
    await app.smartCache.invalidateTags('team:1')
    expect(await app.smartGet(['user', 8], unreachable)).toEqual({ id: 8, team: 0 })
    expect(await app.smartCache.peek(['user', 7])).toBeUndefined()
  })

  test("a worker invalidates the app's entries", async () => {
    const options = memcached.options({ namespace: 'shop' })
    const app = await startApp(options)
    await app.smartCache.set('price', 1, { tags: ['prices'] })
    await runExample('docs/reference/values.md', 'Outside Fastify', { servers: options.servers, importPrices() {} })
    expect(await app.smartGet('price', () => 2)).toBe(2)
  })
})

describe('deploys.md', () => {
  test('warming makes a hit of the first visit through a proxy, and of no other host or scheme', async () => {
    const [app, source] = [bareApp({ trustProxy: true }), database()]
    await app.register(dogpile, { servers: 'memory' })
    app.get('/report', { config: { cache: { ttl: '1h' } } }, source.buildReport)
    await runExample('docs/reference/deploys.md', 'Warming', { app, ...source })

    const origin = await app.listen({ host: '127.0.0.1', port: 0 })
    async function visit(host, scheme) {
      const headers = { 'x-forwarded-host': host, 'x-forwarded-proto': scheme }
      return (await fetch(`${origin}/report`, { method: 'HEAD', headers })).headers.get('cache-status')
    }
    expect(await visit('shop.example', 'https')).toContain('; hit')
    expect(await visit('shop.example', 'http')).toContain('uri-miss')
    expect(await visit('other.example', 'https')).toContain('uri-miss')
    expect(await app.smartGet('top-ten', unreachable)).toEqual(['ten'])
  })
})

describe('recipes.md', () => {
  const page = 'docs/reference/recipes.md'

  test('its tests of a cached app pass', async () => {
    const tests = []
    const vitest = { expect, onTestFinished, vi, test: (_, run) => tests.push(run) }
    await runExample(page, 'Testing a cached app', {}, { vitest })
    expect(tests).toHaveLength(2)
    for (const run of tests) await run()
  })

  test('the first of them fails if the app forgets to invalidate', async () => {
    const [tests, endings] = [[], []]
    const vitest = { expect, vi, onTestFinished: (ending) => endings.push(ending), test: (_, run) => tests.push(run) }
    const forgetful = async (app, options) => {
      await dogpile(app, options)
      app.smartCache.purge = async () => {}
    }
    await runExample(page, 'Testing a cached app', {}, { vitest, 'fastify-dogpile': Object.assign(forgetful, dogpile) })
    await tests[0]()
    await expect(endings[0]()).rejects.toMatchObject({ actual: [{ url: '/likes' }] })
  })

  test('a hook gives each prefix its audience, and leaves other routes alone', async () => {
    const app = bareApp()
    await runExample(page, 'shared or user for a whole prefix', { app, dogpile, servers: 'memory', userIdOf })
    let runs = 0
    const routes = async (scope) => {
      for (const url of ['/', '/page']) scope.get(url, { config: { cache: { ttl: '1h' } } }, async () => ++runs)
      scope.get('/uncached', async () => ++runs)
    }
    for (const prefix of ['/account', '/catalog', '/catalogue']) app.register(routes, { prefix })
    async function runsFor(url) {
      runs = 0
      for (const method of ['GET', 'HEAD'])
        for (const authorization of ['ann', 'bob']) await app.inject({ method, url, headers: { authorization } })
      return runs
    }

    const expected = {
      '/account': 2,
      '/account/page': 2,
      '/catalog/page': 1,
      '/catalog/uncached': 4,
      '/catalogue/page': 4,
    }
    for (const [url, count] of Object.entries(expected)) expect(await runsFor(url), url).toBe(count)
    expect(app.warnings()).toEqual([expect.stringContaining('/catalogue/page bypassed')])
  })
})

describe('observability.md', () => {
  const page = 'docs/reference/observability.md'

  /** Two generations of a route and three hits on it, one generation of a value and one that fails. */
  async function sendTraffic(app) {
    app.get('/users/:id', { config: { cache: { ttl: '10m' } } }, (request) => request.params)
    for (const id of [1, 1, 1, 2, 2]) await app.inject(`/users/${id}`)
    await app.smartGet(['top', 10], '10m', () => 'ten')
    await expect(app.smartGet('broken', '10m', () => Promise.reject(new Error('No luck')))).rejects.toThrow('No luck')
  }

  test('the prom-client recipe reports counts and durations', async () => {
    const { reportToPrometheus } = await runExample(page, 'prom-client')
    const [app, registry] = [await memoryApp(), new Registry()]
    reportToPrometheus(app, registry)
    await sendTraffic(app)

    // A second scrape must not count anything twice.
    await app.inject('/metrics')
    const scrape = await app.inject('/metrics')
    expect(scrape.headers['content-type']).toBe(registry.contentType)
    expect(scrape.body.split('\n')).toEqual(
      expect.arrayContaining([
        'dogpile_hits_total{name="/users/:id"} 3',
        'dogpile_misses_total{name="/users/:id",reason="absent"} 2',
        'dogpile_generation_errors_total{name="other"} 1',
        'dogpile_generation_seconds_count{name="/users/:id"} 2',
        'dogpile_servers_down 0',
      ]),
    )
  })

  test('the OpenTelemetry example reports to the global provider each metric that the page lists', async () => {
    const reader = new (class extends MetricReader {
      async onForceFlush() {}
      async onShutdown() {}
    })()
    metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }))
    onTestFinished(() => metrics.disable())
    const app = await memoryApp()
    await runExample(page, 'OpenTelemetry', { app })
    await sendTraffic(app)
    for (const policy of [{ bypass: true }, { ttl: 0 }]) await app.smartGet('unstored', policy, () => 1)

    const reported = (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics
    const rows = read(page).matchAll(/^\| (?:Counters|Other metrics)[^|]*(.*)/gm)
    const listed = [...rows].flatMap(([, cell]) => cell.match(/(?<=`(?:dogpile)?)\.[\w.]+/g))
    expect(reported.map(({ descriptor }) => descriptor.name).sort()).toEqual(
      listed.map((end) => `dogpile${end}`).sort(),
    )
  })

  test('a switch turns one cache off', async () => {
    const app = bareApp()
    const { switchedOff } = await runExample(page, 'How do I turn one cache off?', { app, dogpile, servers: 'memory' })
    const get = (value) => app.smartGet('key', { name: 'user' }, () => value)
    expect([await get(1), await get(2), switchedOff.add('user') && (await get(3))]).toEqual([1, 1, 3])
  })
})
