import { Readable } from 'node:stream'
import { setImmediate as turn } from 'node:timers/promises'
import { brotliDecompressSync, gunzipSync } from 'node:zlib'
import compress from '@fastify/compress'
import cookie from '@fastify/cookie'
import cors from '@fastify/cors'
import fc from 'fast-check'
import Fastify from 'fastify'
import { expect, test, vi } from 'vitest'
import dogpile from '../../src/plugin'
import { until } from '../support/until'

const SEED = Number(process.env.SEED ?? 4)
const RUNS = Number(process.env.RUNS ?? 80)

const CACHE_CONTROL = 'public, max-age=7'

const SENDERS = {
  object: (_reply, data) => data,
  text: (_reply, data) => JSON.stringify(data).repeat(40),
  bytes: (_reply, data) => Buffer.from(JSON.stringify(data)),
  stream: (reply, data) => reply.type('text/csv').send(Readable.from(['[', JSON.stringify(data), ']'])),
  web: (reply, data) => Response.json(data, { status: reply.statusCode, headers: { 'x-web': 'yes' } }),
  thrown: (reply, data) =>
    Promise.reject(
      Object.assign(new Error(JSON.stringify(data)), { statusCode: reply.statusCode === 403 ? 403 : 404 }),
    ),
}

/** Each route reads only what its options, or its response's headers, own up to. A third function runs just after it sends. */
const ROUTES = {
  plain: [{}, ({ headers, url }) => [url, headers.authorization, headers.cookie]],
  shared: [{ shared: true, query: ['page'], encodings: ['br', 'gzip'] }, ({ query }) => query.page],
  user: [{ user: ({ headers }) => headers.authorization }, ({ headers, url }) => [url, headers.authorization]],
  language: [{}, ({ headers }, reply) => reply.header('vary', 'origin, accept-language') && headers['accept-language']],
  cookie: [{ shared: true }, ({ headers }, reply) => reply.setCookie('id', headers.id) && headers.id],
  private: [{ shared: true }, ({ headers }, reply) => reply.header('cache-control', 'private') && headers.id],
  refusing: [{}, ({ headers, query }, reply) => query.page === '2' && reply.code(403) && headers.id],
  lateRefusing: [{}, ({ headers, query }) => query.page === '2' && headers.id, (reply) => reply.code(403)],
  failing: [{}, ({ query }) => (query.page === '2' ? Promise.reject(new Error('failed')) : query.page)],
  headers: [{ ttl: 'headers' }, ({ url }, reply) => reply.header('cache-control', 'max-age=1000') && url],
  moved: [{ query: ['page'] }, ({ url }, reply) => reply.code(301).header('location', `/new${url}`) && url],
  movedByKey: [
    { key: ({ params }) => params.item, ttl: 'headers' },
    ({ url }, reply) => reply.code(302).headers({ location: `/new${url}`, 'cache-control': 'max-age=1000' }) && url,
  ],
  chosenLanguage: [
    { vary: { 'accept-language': ({ headers }) => headers['accept-language'] === 'de' } },
    ({ headers }, reply) => reply.header('vary', 'origin, accept-language') && headers['accept-language'] === 'de',
  ],
  // On page 2 it is not stored, and so may be personal.
  brief: [
    {},
    ({ headers, query: { page } }, reply) => reply.cacheTtl(page === '2' ? 0 : 500) && page === '2' && headers.id,
  ],
  tagged: [
    { tagHeader: 'xkey', tags: ['all items'] },
    ({ params }, reply) => reply.cacheTags(params.item) && params.item,
  ],
  negotiating: [
    {},
    ({ headers: { 'accept-language': language } }, reply) =>
      reply.code(language === 'fr' ? 406 : 200).header('vary', 'origin, accept-language') && language,
  ],
  // Declared under a registration that ignores `_ga` and `utm`.
  site: [
    { cacheControl: CACHE_CONTROL, omitHeaders: ['x-trace'] },
    ({ headers, query, cookies }, reply) =>
      reply.header('x-trace', headers.id) && [query.page, cookies.id, headers.authorization],
  ],
  sitePrivate: [
    { cacheControl: CACHE_CONTROL },
    ({ headers }, reply) => reply.header('cache-control', 'no-store') && headers.id,
  ],
  siteLatePrivate: [
    { cacheControl: CACHE_CONTROL },
    ({ headers, query }) => query.page === '2' && headers.id,
    (reply) => reply.header('cache-control', 'private'),
  ],
  siteMoved: [{}, ({ url }, reply) => reply.code(301).header('location', `/new${url}`) && url],
  siteTargeted: [
    { ttl: 'headers', maxTtl: 500, controlHeaders: ['cdn-cache-control'] },
    ({ headers, query: { page } }, reply) =>
      reply.headers({ 'cache-control': 'max-age=9', 'cdn-cache-control': page === '2' ? 'private' : 'max-age=1000' }) &&
      (page === '2' ? headers.id : page),
  ],
  // Declared under a second registration, to which `x-token` is a credential.
  inner: [{}, ({ headers }) => [headers['x-token'], headers.authorization]],
}

const REGISTRATIONS = {
  inner: { credentialHeaders: ['x-token'] },
  site: { ignoreCookies: ['_ga'], ignoreQuery: [/^utm/] },
}
const registrationOf = (route) => Object.keys(REGISTRATIONS).find((prefix) => route.startsWith(prefix))

/** What generators of `reply.cached` do on page 2. Each answers with what only its own request may see. */
const GENERATORS = {
  setsStatus: (reply, own) => reply.code(404) && own,
  sends: (reply, own) => reply.code(410).send(own),
  redirects: (reply, own) => reply.redirect(`/login?id=${own.id}`),
  setsStatusAndThrows: (reply, own) => reply.code(403) && Promise.reject(new Error(own.id)),
  callsNotFound: (reply) => reply.callNotFound(),
}

const NAMES = [...Object.keys(ROUTES), ...Object.keys(GENERATORS), 'callingNotFound', 'undeclared']

/** What uses `reply.cached`. Without the plugin, that only sends what its generator makes. */
function declareValues(app, versions) {
  if (!app.hasReplyDecorator('cached')) {
    for (const name of ['cacheTtl', 'cacheTags']) app.decorateReply(name, () => true)
    app.decorateReply('cached', async function (_key, _policy, generate) {
      const value = await generate()
      return value === undefined ? this : this.send(value)
    })
  }
  app.setNotFoundHandler(({ url }, reply) => {
    const name = url.split('/')[1]
    const policy = { ttl: 1000, tags: [name] }
    return reply.code(404).cached(['missing', name], policy, () => ({ missing: name, version: versions[name] }))
  })
  app.get('/callingNotFound/:item', { config: { cache: { ttl: 1000 } } }, (_request, reply) => reply.callNotFound())
  for (const [name, touch] of Object.entries(GENERATORS)) {
    app.get(`/${name}/:item`, ({ url, query, headers }, reply) =>
      reply.cached(url, { ttl: 1000, tags: [name] }, async () => {
        await turn()
        return query.page === '2' ? touch(reply, { id: headers.id }) : { url, version: versions[name] }
      }),
    )
  }
}

const HOOKS = [
  'onRequest',
  'preParsing',
  'preValidation',
  'preHandler',
  'preSerialization',
  'onError',
  'onSend',
  'onResponse',
]
/** What the manual says a request skips if its handler does not run. */
const OF_THE_HANDLER = ['handler', 'preSerialization', 'onError']

/** Notes the hooks that each request runs: by its id, or in `inBackground`. Its `onSend` hook is async, as most apps have one. */
function noteSteps(app) {
  const steps = { inBackground: [] }
  for (const hook of HOOKS) {
    app.addHook(hook, async (request) => {
      if (hook === 'onRequest') request.steps = []
      if (hook === 'onRequest' && request.dogpile?.isBackground) steps.inBackground.push(request.steps)
      else if (hook === 'onRequest') steps[request.headers.id] = request.steps
      request.steps.push(hook)
    })
  }
  return steps
}

async function expectSameHooks([plain, caching], { headers: { id } }) {
  await until(() => [plain, caching].every(({ steps }) => steps[id].includes('onResponse')), { every: 1 })
  const skipsHandler = plain.steps[id].includes('handler') && !caching.steps[id].includes('handler')
  // A waiter that fails does so through its own error handler.
  const isSkipped = (step) => skipsHandler && OF_THE_HANDLER.includes(step) && !caching.steps[id].includes(step)
  expect(caching.steps[id]).toEqual(plain.steps[id].filter((step) => !isSkipped(step)))
}

async function expectEachHookOnce(steps) {
  await until(() => steps.includes('onResponse'), { every: 1 })
  expect(steps.filter((step) => !OF_THE_HANDLER.includes(step))).toEqual(
    HOOKS.filter((hook) => !OF_THE_HANDLER.includes(hook)),
  )
  expect(steps).toEqual([...new Set(steps)])
}

/** Asks again for a response that says it was stored. True if that was a hit, with the head that the first client got. */
async function isStoredAsSent(app, request, sent) {
  if (!sent.headers['cache-status']?.endsWith('stored')) return false
  const again = await app.inject({ ...request, headers: { ...request.headers, id: 'again' } })
  if (!again.headers['cache-status']?.includes('hit')) return false
  expect([again.statusCode, again.headers['cache-control']]).toEqual([sent.statusCode, sent.headers['cache-control']])
  return true
}

async function build(caching, kind, versions, background) {
  const app = Fastify()
  const steps = noteSteps(app)
  await app.register(cors, { origin: true })
  if (caching) await app.register(dogpile, { servers: 'memory' })
  await app.register(cookie)
  await app.register(compress)
  app.addHook('preHandler', async ({ headers }, reply) => {
    reply.header('x-request-id', headers.id)
    if (headers.authorization === 'banned') return reply.code(401).send()
  })
  declareValues(app, versions)
  const caches = {}
  const declare = (scope, registration) => {
    for (const name of Object.keys(ROUTES).filter((each) => registrationOf(each) === registration)) {
      caches[name] = scope.smartCache
      declareRoute(scope, name, kind, versions, background)
    }
  }
  for (const [registration, options] of Object.entries(REGISTRATIONS)) {
    await app.register(async (child) => {
      if (caching) await child.register(dogpile, { servers: 'memory', ...options })
      declare(child, registration)
    })
  }
  declare(app, undefined)
  return Object.assign(app, { steps, cacheOf: (name) => caches[name] ?? app.smartCache })
}

function declareRoute(app, name, kind, versions, background) {
  const [own, read, changeLate] = ROUTES[name]
  const cache = { ...own, background, staleTtl: 1000 }
  const options = { method: ['GET', 'HEAD'], url: `/${name}/:item`, config: { cache: { ttl: 1000, ...cache } } }
  app.route({
    ...options,
    async handler(request, reply) {
      request.steps.push('handler')
      await turn()
      const data = {
        host: request.host,
        ...request.params,
        version: versions[name],
        read: await read(request, reply),
      }
      // Thrown, a redirect would become a 404 that reads more of the URL than its route owns up to.
      const isObject = kind === 'thrown' && reply.hasHeader('location')
      // Fastify gives a web Response its own status, whatever is set later.
      const isLate = changeLate && request.query.page === '2'
      const send = SENDERS[isObject || (isLate && ['web', 'thrown'].includes(kind)) ? 'object' : kind]
      const returned = send(reply.header('x-item', request.params.item), data)
      return isLate ? changeLate(returned === reply ? reply : reply.send(returned)) : returned
    },
  })
}

/** All of a response but what the contract lets a cache add, and how its body was framed and encoded. */
function essence({ statusCode, headers, rawPayload }, request) {
  const { 'content-encoding': encoding, vary = '', ...rest } = headers
  for (const name of ['cache-status', 'age', 'etag', 'date', 'content-length', 'transfer-encoding']) delete rest[name]
  if (request.url.startsWith('/tagged/')) {
    const isShared = /hit|collapsed|stored|invalidated/.test(headers['cache-status'])
    expect(headers.xkey).toBe(isShared ? `all%20items ${request.url['/tagged/'.length]}` : undefined)
    delete rest.xkey
  }
  if (request.url.startsWith('/siteLatePrivate/') && !request.url.includes('page=2')) delete rest['cache-control']
  if (request.url.startsWith('/site/')) {
    const status = headers['cache-status'] ?? 'fwd=bypass; detail=none'
    expect([undefined, request.headers.id]).toContain(headers['x-trace'])
    expect(headers['cache-control']).toBe(status.includes('detail') ? undefined : CACHE_CONTROL)
    for (const name of ['x-trace', 'cache-control']) delete rest[name]
  }
  if (encoding)
    expect([request.headers['accept-encoding'], vary]).toEqual([encoding, expect.stringContaining('accept-encoding')])
  const decode = { gzip: gunzipSync, br: brotliDecompressSync }[encoding] ?? String
  const varies = vary
    .toLowerCase()
    .split(', ')
    .filter((name) => name !== 'accept-encoding')
  // A route's own `vary` is also on the responses of its hooks.
  if (request.url.startsWith('/chosenLanguage/') && !varies.includes('accept-language')) varies.push('accept-language')
  return { statusCode, headers: rest, varies, body: request.method === 'HEAD' ? '' : String(decode(rawPayload)) }
}

const oneOf = (...values) => fc.constantFrom(...values)
const rarely = (...values) =>
  fc.oneof({ weight: 3, arbitrary: oneOf(undefined) }, { weight: 1, arbitrary: oneOf(...values) })
const request = fc.record({
  method: oneOf('GET', 'GET', 'HEAD'),
  rest: oneOf('a', 'a', 'b', 'a?page=1', 'a?page=2', 'a?page=1&utm=x', 'a?utm=y&page=2', 'a?utm=z'),
  headers: fc.record({
    host: rarely('other.test'),
    origin: rarely('https://a.test', 'https://b.test'),
    authorization: rarely('ann', 'bob', 'banned'),
    cookie: rarely('id=1', '_ga=1', '_ga=2', '_ga=1; id=2'),
    'x-token': rarely('ann', 'bob'),
    'accept-language': rarely('de', 'fr'),
    'accept-encoding': rarely('gzip', 'br'),
    'cache-control': rarely('no-cache', 'no-store'),
    'if-none-match': rarely('"unknown"'),
  }),
})
const step = fc.record({
  route: oneOf(...NAMES),
  change: rarely(true),
  expires: fc.boolean(),
  bursts: fc.array(fc.array(request, { minLength: 1, maxLength: 6 }), { minLength: 2, maxLength: 4 }),
})

test('an app answers the same with the plugin as without it', { timeout: RUNS * 2000 }, async () => {
  vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
  let id = 0
  let hits = 0
  let inBackground = 0
  let storedAsSent = 0
  const property = fc.asyncProperty(
    oneOf(...Object.keys(SENDERS)),
    fc.array(step, { maxLength: 8 }),
    oneOf(false, true, '1ms', '1h'),
    async (kind, steps, background) => {
      const versions = {}
      const apps = [await build(false, kind, versions), await build(true, kind, versions, background)]
      try {
        for (const { route, change, expires, bursts } of steps) {
          if (change) {
            versions[route] = ++id
            for (const item of ['a', 'b']) await apps[1].cacheOf(route).purge(`/${route}/${item}`)
            await apps[1].smartCache.invalidateTags(route)
          }
          for (const burst of bursts) {
            // With the source unchanged, an old response must be as good as a new one.
            if (expires) await apps[1].cacheOf(route).purge(`/${route}/a`, { soft: true })
            const requests = burst.map(({ method, rest, headers }) => ({
              method,
              url: `/${route}/${rest}`,
              headers: JSON.parse(JSON.stringify({ ...headers, id: String(++id) })),
            }))
            const answers = (app) => Promise.all(requests.map((each) => app.inject(each)))
            const [cached, plain] = [await answers(apps[1]), await answers(apps[0])]
            const essences = (responses) => responses.map((each, index) => essence(each, requests[index]))
            expect(essences(cached)).toEqual(essences(plain))
            for (const [index, each] of requests.entries()) {
              await expectSameHooks(apps, each)
              if (await isStoredAsSent(apps[1], each, cached[index])) storedAsSent++
            }
          }
        }
        for (const steps of apps[1].steps.inBackground) await expectEachHookOnce(steps)
        inBackground += apps[1].steps.inBackground.length
        hits += apps[1].smartCache.stats().hits
      } finally {
        await Promise.all(apps.map((app) => app.close()))
      }
    },
  )
  await fc.assert(property, { seed: SEED, numRuns: RUNS })
  expect(hits - storedAsSent).toBeGreaterThan(RUNS)
  expect(inBackground).toBeGreaterThan(RUNS / 4)
  expect(storedAsSent).toBeGreaterThan(RUNS)
})
