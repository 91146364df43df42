import { describe, expect, test } from 'vitest'
import dogpile from '../../src/plugin'
import { bareApp, cachingApp, statusOf } from './app'

const INNER = { servers: 'memory', credentialHeaders: ['x-token'], defaults: { ttl: 500 } }

const ORDERS = {
  'after the registration': async (scope, declare, inner) => {
    await scope.register(dogpile, inner)
    declare(scope)
  },
  'before the registration has loaded': async (scope, declare, inner) => {
    scope.register(dogpile, inner)
    declare(scope)
  },
  'in a scope further in': async (scope, declare, inner) => {
    await scope.register(dogpile, inner)
    scope.register(async (deeper) => declare(deeper))
  },
}

describe.each(Object.entries(ORDERS))('a route declared %s', (_, arrange) => {
  async function nested(inner = INNER) {
    const app = await cachingApp({ credentialHeaders: ['x-outer'], defaults: { ttl: 50 } })
    let runs = 0
    const handler = async ({ headers }) => `${headers['x-token'] ?? headers['x-outer'] ?? 'guest'} ${++runs}`
    const declare = (scope) => void scope.get('/', { config: { cache: true } }, handler)
    let child
    const plugin = async (scope) => {
      child = scope
      await arrange(scope, declare, inner)
    }
    app.register(plugin, { prefix: '/child' })
    declare(app)
    await app.ready()
    return { app, child, body: async (url, headers) => (await app.inject({ url, headers })).body }
  }

  test.each(['x-token', 'x-outer'])('never gives one user the response of another, by %s', async (name) => {
    const { body } = await nested()
    expect([await body('/child', { [name]: 'ann' }), await body('/child', { [name]: 'bob' })]).toEqual([
      'ann 1',
      'bob 2',
    ])
  })

  test("is in the innermost registration's cache, and the outer routes are not", async () => {
    const { app, child, body } = await nested()
    const both = async () => [await body('/child'), await body('/')]
    await both()
    await child.smartCache.clear()
    expect(await both()).toEqual(['guest 3', 'guest 2'])
    await app.smartCache.clear()
    expect(await both()).toEqual(['guest 3', 'guest 4'])
    expect(app.warnings()).toEqual([])
  })

  test.each([
    [INNER, /ttl=(49\d|500)$/],
    [{ servers: 'memory' }, /ttl=(4\d|50)$/],
  ])('has the innermost ttl that there is (%#)', async (inner, status) => {
    const { app } = await nested(inner)
    await app.inject('/child')
    expect(statusOf(await app.inject('/child'))).toMatch(status)
  })
})

test('an app that has a request.dogpile of its own keeps it, and its routes are cached', async () => {
  const app = bareApp().decorateRequest('dogpile', null)
  await app.register(dogpile, { servers: 'memory' })
  app.get('/', { config: { cache: { ttl: 60 } } }, async (request) => `${request.dogpile}`)
  const [miss, hit] = [await app.inject('/'), await app.inject('/')]
  expect([miss.body, hit.body, statusOf(hit)]).toEqual(['null', 'null', expect.stringContaining('hit')])
})

test.each(['before', 'after'])('an app that adds a reply.cacheTtl of its own %s the plugin keeps it', async (order) => {
  const app = bareApp()
  if (order === 'before') app.decorateReply('cacheTtl', () => 'own')
  await app.register(dogpile, { servers: 'memory' })
  if (order === 'after') app.decorateReply('cacheTtl', () => 'own')
  app.get('/', { config: { cache: { ttl: 60 } } }, async (_request, reply) => reply.cacheTtl())
  expect((await app.inject('/')).body).toBe('own')
})

test.each([
  ['decorates', (scope) => scope.decorateRequest('dogpile', 'own')],
  [
    'assigns',
    (scope) => scope.addHook('onRequest', async (request) => void Object.assign(request, { dogpile: 'own' })),
  ],
])("a scope that %s request.dogpile has its own, and other scopes have the plugin's", async (_, arrange) => {
  const app = await cachingApp()
  const show = async (request, reply) => [request.dogpile, typeof reply.cacheTtl]
  app.register(async (scope) => void arrange(scope).get('/own', show))
  app.register(async (scope) => void scope.get('/other', show))
  expect([(await app.inject('/own')).json(), (await app.inject('/other')).json()]).toEqual([
    ['own', 'function'],
    [{ isBackground: false, recentlyInvalidated: false }, 'function'],
  ])
})
