// One file for all that needs the packages in `apps`: files run side by side, and two installs would spoil each other.
import { randomUUID } from 'node:crypto'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { install } from '../../scripts/install.mjs'
import { root } from '../../scripts/root.mjs'
import { read } from '../docs/pages'
import { createIsolatedProject } from '../package/project'
import { startMemcached } from '../support/memcached'
import { stopClock } from '../support/stores'

const from = join(root, 'test/interop/apps')
const packages = Object.keys(JSON.parse(read('test/interop/apps/package.json')).dependencies)

let memcached
beforeAll(async () => {
  install(from)
  memcached = await startMemcached()
}, 300_000)
afterAll(() => memcached?.stop())

describe('the recipes of frameworks.md', () => {
  /** What they leave to the reader's own app. */
  const readersApp = `
    import type { CanActivate, Type } from '@nestjs/common'
    import type { FastifyInstance, FastifyRequest } from 'fastify'
    import type plugin from 'fastify-dogpile'

    declare global {
      const app: FastifyInstance
      const dogpile: typeof plugin
      const servers: string[]
      const StaffGuard: Type<CanActivate>
      function isStaff(request: FastifyRequest): Promise<boolean>
      function findUser(id: string): Promise<{ id: string; name: string } | null>
      function loadTopTen(): Promise<string[]>
    }`

  const RECIPES = ['nest', 'mercurius', 'public-graphql', 'trpc']
  const STAFF = { authorization: 'staff' }
  const PAST_TTL = 61_000

  let load
  beforeAll(async () => {
    const blocks = Array.from(
      read('docs/reference/frameworks.md').matchAll(/^```typescript\n(.*?)^```/gms),
      ([, text]) => text,
    )
    expect(blocks).toHaveLength(RECIPES.length)
    const sources = Object.fromEntries(blocks.map((text, index) => [`${RECIPES[index]}.mts`, text]))
    sources['readers-app.mts'] = readersApp
    let remove
    const project = createIsolatedProject(
      // Node's own `import`, not the test runner's.
      { ...sources, 'load.cjs': 'module.exports = (name) => import(name)' },
      { packages, from, atEnd: (end) => (remove = end) },
    )
    const options = ['--module', 'node16', '--skipLibCheck', '--experimentalDecorators', '--emitDecoratorMetadata']
    const compiled = await project.tsc(...options, ...Object.keys(sources))
    if (compiled.code !== 0) remove()
    expect(compiled).toEqual({ code: 0, output: '' })
    load = createRequire(join(project.folder, 'package.json'))('./load.cjs')
    return remove
  })

  /** Runs a recipe anew on an empty cache. Its source counts the `loads`, and throws for the ids in `broken`. */
  async function start(recipe, before = () => {}) {
    const source = { names: { 1: 'Ada', 2: 'Bob' }, broken: [], loads: 0, checks: 0 }
    const lookUp = async (id, value) => {
      source.loads++
      if (source.broken.includes(id)) throw new Error('The database is down')
      return value
    }
    const isStaff = async (request) => {
      source.checks++
      return request.headers.authorization === STAFF.authorization
    }
    const fastify = (await load('fastify')).default()
    before(fastify)
    const globals = {
      app: fastify,
      dogpile: (await load('fastify-dogpile')).default,
      servers: [memcached.address],
      isStaff,
      StaffGuard: class {
        canActivate = (context) => isStaff(context.switchToHttp().getRequest())
      },
      findUser: (id) => lookUp(id, source.names[id] ? { id, name: source.names[id] } : null),
      loadTopTen: () => lookUp('top', Object.values(source.names)),
    }
    for (const [name, value] of Object.entries(globals)) vi.stubGlobal(name, value)
    onTestFinished(() => vi.unstubAllGlobals())
    const { Logger } = await load('@nestjs/common')
    Logger.overrideLogger(false)

    const nest = (await load(`./${recipe}.mjs?${randomUUID()}`)).app
    onTestFinished(() => (nest ?? fastify).close())
    const app = nest?.getHttpAdapter().getInstance() ?? fastify
    await app.smartCache.clear()
    return { app, source }
  }

  const graphql = (app, query, headers) => app.inject({ url: '/graphql', query: { query }, headers })

  describe.each([
    {
      recipe: 'nest',
      async ask(app, id, headers) {
        const response = await app.inject({ url: `/users/${id}`, headers })
        return response.json().name ?? response.statusCode
      },
      answers: { forbidden: 403, failed: 500, missing: 404 },
    },
    {
      recipe: 'mercurius',
      async ask(app, id, headers) {
        const { data, errors } = (await graphql(app, `{ user(id: ${id}) { name } }`, headers)).json()
        return errors?.[0].message ?? data.user?.name ?? null
      },
      answers: { forbidden: 'Forbidden', failed: 'The database is down', missing: null },
    },
    {
      recipe: 'trpc',
      async ask(app, id, headers) {
        const response = await app.inject({ url: '/trpc/user', query: { input: `"${id}"` }, headers })
        return response.json().result?.data.name ?? response.statusCode
      },
      answers: { forbidden: 403, failed: 500, missing: 404 },
    },
  ])('$recipe', ({ recipe, ask, answers }) => {
    test('checks access on every request, and generates once', async () => {
      const { app, source } = await start(recipe)
      const seen = []
      for (const headers of [{}, STAFF, {}, { authorization: 'customer' }, STAFF]) seen.push(await ask(app, 1, headers))
      expect(seen).toEqual([answers.forbidden, 'Ada', answers.forbidden, answers.forbidden, 'Ada'])
      expect(source).toMatchObject({ checks: 5, loads: 1 })
    })

    test('keeps a good entry through an error, and stores no error', async () => {
      const { app, source } = await start(recipe)
      const advance = stopClock()
      await ask(app, 1, STAFF)
      advance(PAST_TTL)
      source.broken = ['1', '2']
      expect([await ask(app, 1, STAFF), await ask(app, 2, STAFF)]).toEqual(['Ada', answers.failed])
      expect(source.loads).toBe(3)
      expect(await app.smartCache.peek(['user', '1'])).toMatchObject({ value: { name: 'Ada' } })
      source.broken = []
      expect(await ask(app, 2, STAFF)).toBe('Bob')
    })

    test('lets no old value stand in for a user who is gone', async () => {
      const { app, source } = await start(recipe)
      const advance = stopClock()
      expect(await ask(app, 1, STAFF)).toBe('Ada')
      advance(PAST_TTL)
      source.names = {}
      expect(await ask(app, 1, STAFF)).toBe(answers.missing)
    })
  })

  test("a generator's NotFoundException or TRPCError counts as a failure", async () => {
    const { app } = await start('trpc')
    const [{ NotFoundException }, { TRPCError }] = [await load('@nestjs/common'), await load('@trpc/server')]
    for (const error of [new NotFoundException(), new TRPCError({ code: 'NOT_FOUND' })]) {
      const generate = vi.fn().mockRejectedValue(error)
      await app.smartCache.set(error.name, 'old')
      await app.smartCache.delete(error.name, { soft: true })
      expect(await app.smartGet(error.name, generate)).toBe('old')
      expect(generate).toHaveBeenCalledOnce()
    }
  })

  test('nest caches a public route whole', async () => {
    const { app, source } = await start('nest')
    await app.inject('/top-ten')
    const hit = await app.inject('/top-ten')
    expect([hit.json(), hit.headers['cache-status']]).toEqual([['Ada', 'Bob'], expect.stringContaining('hit')])
    expect(source.loads).toBe(1)
  })

  test('mercurius shares an entry between GET and POST, whatever fields they select', async () => {
    const { app, source } = await start('mercurius')
    await graphql(app, '{ user(id: 1) { id } }', STAFF)
    const body = { query: '{ user(id: 1) { name } }' }
    const response = await app.inject({ method: 'POST', url: '/graphql', body, headers: STAFF })
    expect(response.json()).toEqual({ data: { user: { name: 'Ada' } } })
    expect(source.loads).toBe(1)
  })

  test('a GraphQL error does not replace a whole response', async () => {
    const warn = vi.spyOn(process, 'emitWarning')
    onTestFinished(() => warn.mockRestore())
    const { app, source } = await start('public-graphql')
    const advance = stopClock()
    const good = { data: { topTen: ['Ada', 'Bob'] } }
    for (const _ of ['miss', 'hit']) expect((await graphql(app, '{ topTen }')).json()).toEqual(good)
    expect(source.loads).toBe(1)

    advance(PAST_TTL)
    source.broken = ['top']
    for (const status of ['fwd-status=500', 'ttl=-']) {
      const old = await graphql(app, '{ topTen }')
      expect([old.statusCode, old.json(), old.headers['cache-status']]).toEqual([
        200,
        good,
        expect.stringContaining(status),
      ])
    }
    expect(warn.mock.calls).toEqual([])
  })

  test('with no old response, a GraphQL error is a 500 to a GET and a 200 to a POST, and is not stored', async () => {
    const { app, source } = await start('public-graphql')
    source.broken = ['top']
    const post = await app.inject({ method: 'POST', url: '/graphql', body: { query: '{ topTen }' } })
    const get = await graphql(app, '{ topTen }')
    expect([get.statusCode, post.statusCode]).toEqual([500, 200])
    expect(get.json()).toMatchObject({ data: { topTen: null }, errors: [{ message: 'The database is down' }] })
    source.broken = []
    expect((await graphql(app, '{ topTen }')).json()).toEqual({ data: { topTen: ['Ada', 'Bob'] } })
  })

  /** tRPC's own client. `batch` asks for users in one request, and gives each one's name or error. */
  async function batchClient(app, link) {
    const trpc = await load('@trpc/client')
    const url = `${await app.listen({ host: '127.0.0.1', port: 0 })}/trpc`
    const statuses = []
    const noteStatus = async (...args) => {
      const response = await fetch(...args)
      statuses.push(response.status)
      return response
    }
    const client = trpc.createTRPCClient({ links: [trpc[link]({ url, headers: STAFF, fetch: noteStatus })] })
    const ask = (id) =>
      client.user.query(id).then(
        ({ name }) => name,
        ({ message }) => message,
      )
    return { statuses, batch: (...ids) => Promise.all(ids.map(ask)) }
  }

  test.for([
    ['httpBatchLink', 207],
    ['httpBatchStreamLink', 200],
  ])('an error in a batch of %s, sent as %i, replaces no entry', async ([link, status]) => {
    const { app, source } = await start('trpc')
    const { batch, statuses } = await batchClient(app, link)
    expect(await batch('1', '2')).toEqual(['Ada', 'Bob'])

    for (const id of ['1', '2']) await app.smartCache.delete(['user', id], { soft: true })
    Object.assign(source, { names: { 1: 'Eve', 2: 'Rob', 3: 'Cy' }, broken: ['1', '3'] })
    expect(await batch('1', '2', '3')).toEqual(['Ada', 'Rob', 'The database is down'])
    expect(statuses).toEqual([200, status])
    expect(source).toMatchObject({ checks: 5, loads: 5 })
    expect(await app.smartCache.peek(['user', '1'])).toMatchObject({ value: { name: 'Ada' } })
    expect(await app.smartCache.peek(['user', '3'])).toBeUndefined()
  })

  test("caching tRPC's route would store the error of a streamed batch, and skip the checks", async () => {
    const { app, source } = await start('trpc', (fastify) =>
      fastify.addHook('onRoute', (route) => {
        route.config = { cache: { ttl: '1m', shared: true } }
      }),
    )
    const { batch } = await batchClient(app, 'httpBatchStreamLink')
    source.broken = ['2']
    await batch('1', '2')
    source.broken = []
    expect(await batch('1', '2')).toEqual(['Ada', 'The database is down'])
    expect(source.checks).toBe(2)
  })
})

describe("@fastify/autoload, under fastify-cli's test helper", () => {
  /** An app laid out as `fastify generate` does it: it hands its own options to every plugin. */
  const files = (pluginOptions) => ({
    'app.mjs': `
      import { fileURLToPath } from 'node:url'
      import autoload from '@fastify/autoload'

      export const options = { ajv: { customOptions: { coerceTypes: 'array' } }, trustProxy: true, bodyLimit: 4096 }

      export default async function app(fastify, opts) {
        for (const folder of ['plugins', 'routes']) {
          fastify.register(autoload, { dir: fileURLToPath(new URL(folder, import.meta.url)), options: { ...opts } })
        }
      }`,
    'plugins/cache.mjs': `
      export { default } from 'fastify-dogpile'
      export const autoConfig = ${JSON.stringify({ servers: memcached.address, namespace: randomUUID(), ...pluginOptions })}`,
    'routes/report/index.mjs': `
      export default async function report(fastify) {
        let runs = 0
        fastify.get('/', { config: { cache: { ttl: '1m' } } }, async () => ({ runs: ++runs }))
      }`,
    'main.mjs': `
      import helper from 'fastify-cli/helper.js'

      const app = await helper.build(['app.mjs', ...process.argv.slice(2)], { skipOverride: true })
      const ask = async () => (await app.inject(process.env.REPORT)).json()
      const answers = [await ask(), await ask()]
      await app.smartCache.purge(process.env.REPORT)
      console.log(JSON.stringify([...answers, await ask()]))
      await app.close()`,
  })

  const launch = (pluginOptions, args, path = '/report') =>
    createIsolatedProject(files(pluginOptions), { packages, from }).node(['main.mjs', ...args], { REPORT: path })

  test.for([
    ['skipOverride', [], '/report'],
    ['--prefix', ['--prefix', '/api'], '/api/report'],
    ["the server's --options", ['--options'], '/report'],
  ])('loads the plugin with %s, and caches', async ([, args, path]) => {
    const output = `${JSON.stringify([{ runs: 1 }, { runs: 1 }, { runs: 2 }])}\n`
    expect(await launch({}, args, path)).toEqual({ code: 0, output })
  })

  test('still refuses a misspelt option', async () => {
    expect(await launch({ namespce: 'shop' }, ['--options'])).toEqual({
      code: 1,
      output: expect.stringContaining('Invalid option "namespce"'),
    })
  })
})
