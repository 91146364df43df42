import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { root } from '../../scripts/root.mjs'
import dogpile from '../../src/plugin'

/** An app from a copy of the installed Fastify, in whose `file` all of `before` has become `after`. */
function appFromCopy(file, before, after) {
  const folder = mkdtempSync(join(tmpdir(), 'fastify-copy-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  const copy = join(folder, 'fastify')
  cpSync(join(root, 'node_modules/fastify'), copy, {
    recursive: true,
    filter: (path) => !/fastify.(test|docs)$/.test(path),
  })
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'))
  if (file) {
    const source = readFileSync(join(copy, 'lib', file), 'utf8')
    expect(source).toContain(before)
    writeFileSync(join(copy, 'lib', file), source.replaceAll(before, after))
  }
  const app = createRequire(join(folder, 'app.js'))(copy)()
  onTestFinished(() => app.close())
  return app
}

async function withCachedRoute(app, options = {}) {
  await app.register(dogpile, { servers: 'memory', ...options })
  app.get('/', { config: { cache: { ttl: 60, vary: ['x-plan'] } } }, () => 'page')
  await app.ready()
}

test.each([
  ['names its context otherwise', 'symbols.js', "'fastify.context'", "'fastify.route'", 'onSend hooks'],
  [
    "remembers a request's first context",
    'reply.js',
    'return this.request[kRouteContext]',
    'return (this.context ??= this.request[kRouteContext])',
    'onSend hooks',
  ],
  [
    'runs no onError hook of the context',
    'reply.js',
    'reply[kRouteContext].onError !== null',
    'false',
    'onError hooks',
  ],
  ['no longer asks reply.sent', 'reply.js', 'this.sent === true', 'this.raw.writableEnded', 'hold a response'],
  ['marks its HEAD routes otherwise', 'route.js', 'isFastify === true', 'false', 'HEAD route'],
  [
    "reads a route's hooks as it is declared",
    'route.js',
    'this.after((notHandledErr, done) => {',
    'const early = { ...opts }; this.after((notHandledErr, done) => { const opts = early;',
    'onRoute hooks',
  ],
  ['remembers the method', 'request.js', 'return this.raw.method', "return 'HEAD'", 'plain GET'],
  ['keeps added headers elsewhere', 'request.js', 'additionalHeaders', 'moreHeaders', 'plain GET'],
  ['keeps its next error handler elsewhere', 'symbols.js', 'reply.nextErrorHandler', 'reply.next', 'second error'],
])('start-up fails on a Fastify that %s, and says what is missing', async (_, file, before, after, need) => {
  const app = appFromCopy(file, before, after)
  await expect(withCachedRoute(app)).rejects.toMatchObject({
    code: 'FST_DOGPILE_UNSUPPORTED_FASTIFY',
    message: expect.stringMatching(`Fastify ${app.version}: it needs .*${need}`),
  })
})

test("the check passes on an unchanged copy, unseen by the app's hooks and by tracing tools", async () => {
  const app = appFromCopy()
  const seen = vi.fn(async () => {})
  for (const hook of ['onRequest', 'onSend', 'onError']) app.addHook(hook, seen)
  const events = ['start', 'end', 'asyncStart', 'asyncEnd', 'error']
  for (const name of ['fastify.initialization', ...events.map((each) => `tracing:fastify.request.handler:${each}`)]) {
    subscribe(name, seen)
    onTestFinished(() => unsubscribe(name, seen))
  }
  await withCachedRoute(app)
  expect([seen.mock.calls, app.printRoutes()]).toEqual([[], '└── / (GET, HEAD)\n'])
  appFromCopy()
  expect(seen).toHaveBeenCalledOnce()
})

test('on a Fastify that fails the check, an app with enabled: false starts and answers', async () => {
  const app = appFromCopy('symbols.js', "'fastify.context'", "'fastify.route'")
  await withCachedRoute(app, { enabled: false })
  expect(await app.inject('/')).toMatchObject({
    body: 'page',
    headers: { vary: 'x-plan', 'cache-status': ['dogpile; fwd=bypass; detail=disabled'] },
  })
})

test('on a Fastify that fails the check, an app with no cached route starts, and reply.cached works', async () => {
  const app = appFromCopy('symbols.js', "'fastify.context'", "'fastify.route'")
  await app.register(dogpile, { servers: 'memory' })
  let runs = 0
  app.get('/', (_request, reply) => reply.cached('key', 60, () => `run ${++runs}`))
  expect([(await app.inject('/')).body, (await app.inject('/')).body]).toEqual(['run 1', 'run 1'])
})

test('the check passes while timers are fake', async () => {
  const app = appFromCopy()
  vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval', 'Date'] })
  onTestFinished(() => vi.useRealTimers())
  await withCachedRoute(app)
  expect(app.hasDecorator('smartGet')).toBe(true)
})

test("an app's own file called fastify.js is not taken for Fastify", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'own-fastify-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'symbols.js'), "exports.database = Symbol('database')")
  writeFileSync(join(folder, 'fastify.js'), "exports.symbols = require('./symbols')")
  const { symbols } = createRequire(join(folder, 'app.js'))('./fastify.js')
  const app = appFromCopy().decorate(symbols.database, {})
  await withCachedRoute(app)
  expect(await app.smartGet('k', () => 'started')).toBe('started')
})
