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
  await expect(app.register(dogpile, { servers: 'memory' }).ready()).rejects.toMatchObject({
    code: 'FST_DOGPILE_UNSUPPORTED_FASTIFY',
    message: expect.stringMatching(`Fastify ${app.version}: it needs .*${need}`),
  })
})

test("the check passes on an unchanged copy, unseen by the app's hooks and by those who listen for new apps", async () => {
  const app = appFromCopy()
  const seen = vi.fn(async () => {})
  for (const hook of ['onRoute', 'onRequest', 'onSend', 'onError']) app.addHook(hook, seen)
  subscribe('fastify.initialization', seen)
  onTestFinished(() => unsubscribe('fastify.initialization', seen))
  await app.register(dogpile, { servers: 'memory' }).ready()
  expect([seen.mock.calls, app.printRoutes()]).toEqual([[], '(empty tree)'])
  appFromCopy()
  expect(seen).toHaveBeenCalledOnce()
})

test('the check passes while timers are fake', async () => {
  const app = appFromCopy()
  vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval', 'Date'] })
  onTestFinished(() => vi.useRealTimers())
  await app.register(dogpile, { servers: 'memory' })
  expect(app.hasDecorator('smartGet')).toBe(true)
})

test("an app's own file called fastify.js is not taken for Fastify", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'own-fastify-'))
  onTestFinished(() => rmSync(folder, { recursive: true }))
  writeFileSync(join(folder, 'symbols.js'), "exports.database = Symbol('database')")
  writeFileSync(join(folder, 'fastify.js'), "exports.symbols = require('./symbols')")
  const { symbols } = createRequire(join(folder, 'app.js'))('./fastify.js')
  const app = appFromCopy().decorate(symbols.database, {})
  await app.register(dogpile, { servers: 'memory' })
  expect(await app.smartGet('k', () => 'started')).toBe('started')
})
