import { execFileSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import Fastify from 'fastify'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { startCluster } from '../../scripts/redis/cluster.mjs'
import { startRedis } from '../../scripts/redis/server.mjs'
import { root } from '../../scripts/root.mjs'
import { FIRST_NOTICE, noticeOf, recordOf } from '../../src/cache/format/change-log'
import { Names } from '../../src/cache/format/names'
import current from '../../src/plugin'
import { times } from '../fleet/support/apps'
import { PATIENT } from '../fleet/support/deadlines'
import { sourceOf } from '../fleet/support/source'
import { routesFor, WAYS } from '../fleet/support/ways'
import { livesOfKeys } from '../support/dump'
import { startMemcached } from '../support/memcached'
import { stopClock, unreachable, waiting } from '../support/stores'
import { until } from '../support/until'
import { redisFor } from './redis/support/servers'

const LAST_RELEASE = 'a400186'
let folder
let released

beforeAll(() => {
  folder = mkdtempSync(join(tmpdir(), 'dogpile-released-'))
  const archive = execFileSync('git', ['archive', LAST_RELEASE, 'src', 'package.json', 'tsconfig.json'], {
    cwd: root,
    maxBuffer: 2 ** 26,
  })
  execFileSync('tar', ['-x', '-C', folder], { input: archive })
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'))
  execFileSync(process.execPath, [join(root, 'node_modules/typescript/bin/tsc'), '-p', folder, '--noCheck'])
  released = createRequire(import.meta.url)(join(folder, 'dist'))
})

afterAll(() => rmSync(folder, { recursive: true, force: true }))

let memcacheds
let redis
let cluster

beforeAll(async () => {
  ;[memcacheds, redis, cluster] = await Promise.all([times(2, () => startMemcached()), startRedis(), startCluster()])
})

afterAll(() => Promise.all([...memcacheds.map((server) => server.stop()), redis.remove(), cluster.remove()]))

const onMemcached = (protocol, count) => () => ({
  servers: memcacheds.slice(0, count).map(({ address }) => address),
  client: { ...PATIENT, protocol },
})

/** The plugin's options for each kind of store. */
const STORES = {
  'two memcached, binary protocol': onMemcached('binary', 2),
  'one memcached, text protocol': onMemcached('text', 1),
  'one Redis': async () => ({ redis: await redisFor({ port: redis.port }) }),
  'a Redis Cluster': async () => ({ redis: await redisFor({ topology: 'cluster', port: cluster.masters[0].port }) }),
}

async function storedKeys() {
  const lists = await Promise.all([
    ...memcacheds.map(async (server) => [...(await livesOfKeys(server)).keys()]),
    ...[redis, ...cluster.masters].map(async (server) => (await server.command('keys', '*')).split('\n')),
  ])
  return lists.flat()
}

const POLICY = { ttl: '1h', tags: ['prices'] }
const BY_KEY_OR_TAG = WAYS.filter(({ name }) => name === 'delete' || name === 'a tag')

/** Each way to invalidate, alone and with the options that change what it has to reach. */
const CASES = [
  ...WAYS,
  ...BY_KEY_OR_TAG.map((way) => ({
    ...way,
    name: `${way.name}, with a version`,
    read: (app, source) => app.smartGet('price', { ...POLICY, version: 2 }, source.load),
  })),
  ...WAYS.filter(({ name }) => name !== 'purge').map((way) => ({
    ...way,
    name: `${way.name}, nested`,
    options: { nested: true },
    read: (app, source) => app.smartGet('page', '1h', () => way.read(app, source)),
  })),
]

test('the last release skips the notices of a change log, and reads the records between them', () => {
  const format = createRequire(import.meta.url)(join(folder, 'dist/cache/invalidation/change-log-format'))
  // A notice may hold any byte, such as those that say `!`, `~` and `#` in a record.
  const notices = [noticeOf(0x217e23, false, Date.UTC(2030, 0)), noticeOf(8, true, undefined)]
  const records = [FIRST_NOTICE, ...notices, recordOf(7, false), recordOf(8, true), noticeOf(undefined, false, 5000)]
  const list = format.parseList(Buffer.from('1'.repeat(19) + records.join(''), 'latin1'))
  const seen = []
  expect(format.readRecords(list, 0, (mark, soft) => seen.push({ mark, soft }))).toBe(true)
  expect([list.start, list.end]).toEqual([0, 6])
  expect(seen).toEqual([
    { mark: 7, soft: false },
    { mark: 8, soft: true },
  ])
})

describe.each(Object.entries(STORES))('beside the last release, on %s', (_, storeOptions) => {
  /** An app of each release in a namespace of their own. */
  async function deploy(options, ofNew) {
    const namespace = randomUUID()
    const source = sourceOf('first')
    async function start(plugin, own) {
      const app = Fastify()
      const where = await storeOptions()
      onTestFinished(() => app.close())
      await app.register(plugin, { ...where, namespace, ...options, ...own })
      routesFor(source)(app)
      return app
    }
    return { source, namespace, old: await start(released), new: await start(current, ofNew) }
  }

  describe.each([
    ['old', 'new'],
    ['new', 'old'],
  ])('the %s one and the %s one', (first, second) => {
    test.each([undefined, 2])('share a lock, on a cold key and on a stale one, with version %s', async (version) => {
      const { source, [first]: holder, [second]: other } = await deploy()
      const ask = (app) => app.smartGet('k', { tags: ['t'], version }, source.load)
      const cold = await source.holdLoadOf(() => ask(holder))
      const waiters = times(5, () => ask(other))
      await waiting(other, 5)
      expect([await cold.finish(), ...(await waiters), source.loads]).toEqual([...Array(6).fill('first'), 1])

      source.value = 'second'
      await other.smartCache.delete('k', { soft: true })
      const stale = await source.holdLoadOf(() => ask(holder))
      expect(await ask(other)).toBe('first')
      await stale.finish()
      expect([await ask(other), source.loads]).toEqual(['second', 2])
    })

    test.each(CASES)("honour the first's $name, over copies and over a generation", async (way) => {
      stopClock()
      const { source, [first]: writer, [second]: reader } = await deploy(way.options)
      const edit = (value) => {
        source.value = value
        return way.invalidate(writer.smartCache)
      }
      for (let round = 0; round < 3; round++) {
        for (const app of [writer, reader, reader]) await way.read(app, source)
        await edit(`edit ${round}`)
        expect(await way.read(reader, source)).toBe(`edit ${round}`)
      }
      await edit('doomed')
      const doomed = await source.holdLoadOf(() => way.read(reader, source))
      await edit('last')
      await doomed.finish()
      expect([await way.read(reader, source), await way.read(writer, source)]).toEqual(['last', 'last'])
    })

    test.each([
      ['the tag', 'prices', {}, undefined],
      ['the tag, softly', 'prices', { soft: true }, { value: 'first', fresh: false }],
      ['another tag', 'other', {}, { value: 'first', fresh: true }],
    ])("tell whether the first's invalidation of %s concerns a tag that is added later", async (_, tag, how, left) => {
      const { source, [first]: writer, [second]: reader } = await deploy()
      const { read } = WAYS.find(({ name }) => name === 'addTags')
      const racing = await source.holdLoadOf(() => read(reader, source))
      await writer.smartCache.invalidateTags(tag, how)
      await racing.finish()
      for (const app of [writer, reader])
        expect(await app.smartCache.peek('price')).toEqual(left && expect.objectContaining(left))
    })

    test.each(BY_KEY_OR_TAG)("drop a page whose inner value the first's $name has reached meanwhile", async (way) => {
      const { source, [first]: writer, [second]: reader } = await deploy({ nested: true })
      const layout = sourceOf('layout')
      const page = (app) => app.smartGet('page', '1h', async () => [await way.read(app, source), await layout.load()])
      const doomed = await layout.holdLoadOf(() => page(reader))
      source.value = 'last'
      await way.invalidate(writer.smartCache)
      await doomed.finish()
      for (const app of [reader, writer]) expect(await page(app)).toEqual(['last', 'layout'])
    })

    test('hit on all that the first has stored', async () => {
      const { source, [first]: writer, [second]: reader } = await deploy()
      const values = [1, 'x'.repeat(30_000), { at: new Date(5), bytes: Buffer.alloc(700_000, 1) }, undefined]
      const policies = [undefined, '1h', POLICY, { version: 2 }]
      const cases = values.flatMap((value, at) => policies.map((policy, index) => [[at, index], policy, value]))
      for (const [key, policy, value] of cases)
        await writer.smartGet(key, policy, ({ addTags }) => addTags('added') ?? value)
      await writer.inject('/price')

      for (const [key, policy, value] of cases)
        expect(isDeepStrictEqual(await reader.smartGet(key, policy, unreachable), value)).toBe(true)
      expect([(await reader.inject('/price')).body, source.loads]).toEqual(['first', 1])
    })

    test.each([undefined, 2])("honour the first's set with version %s, in each version", async (version) => {
      stopClock()
      const { [first]: writer, [second]: reader } = await deploy()
      const versions = [undefined, 2, 3]
      const askAll = (value) =>
        Promise.all(versions.map((each) => reader.smartGet('k', { version: each }, () => value)))
      for (let round = 0; round < 2; round++) await askAll('old')
      await writer.smartCache.set('k', 'set', { version })
      expect(await askAll('new')).toEqual(versions.map((each) => (each === version ? 'set' : 'new')))
    })
  })

  test.each(WAYS)(
    "the old one's $name opens the window of replicaLag, and the old one honours its end",
    async (way) => {
      const advance = stopClock()
      const { source, old, new: next } = await deploy({}, { defaults: { replicaLag: '5s' } })
      await way.read(next, source)
      await way.invalidate(old.smartCache)
      source.value = 'lagging'
      expect(await way.read(next, source)).toBe('lagging')
      source.value = 'caught up'
      expect(await way.read(old, source)).toBe('lagging')
      advance(5000)
      const renewal = await source.holdLoadOf(() => way.read(next, source))
      const waiter = way.read(old, source)
      await waiting(old)
      await renewal.finish()
      expect(await waiter).toBe('caught up')
    },
  )

  test("the old one honours what the new one's transaction and invalidates send", async () => {
    const { old, new: next } = await deploy()
    next.put('/', { config: { cache: { invalidates: { keys: ['price'] } } } }, async () => 'saved')
    const read = (value) => old.smartGet('price', () => value)
    await read('first')
    await next.inject({ method: 'PUT', url: '/' })
    expect(await read('second')).toBe('second')
    const during = await next.smartCache.transaction(() =>
      next.smartCache.set('price', 'set').then(() => read('early')),
    )
    expect([during, await read('third')]).toEqual(['second', 'third'])
  })

  test.each(CASES.filter(({ name }) => !name.includes('nested')))(
    "the old one's $name leaves no bodies to pile up",
    async (way) => {
      const { source, namespace, old, new: next } = await deploy()
      for (let round = 0; round < 10; round++) {
        source.value = String(round).repeat(100_000)
        await way.invalidate(old.smartCache)
        expect(await way.read(next, source)).toBe(source.value)
      }
      const chunk = new Names(namespace).chunk('', 0).split('::')[0]
      await until(async () => (await storedKeys()).filter((key) => key.startsWith(chunk)).length === 1)
    },
  )
})

test.each([
  [{ vary: ['X-Plan', 'accept-language'] }],
  [{ vary: ['x-plan'], cacheControl: 'public, max-age=60', query: ['page'], tags: ['t'] }],
  [{ vary: ['x-plan'] }, { vary: { 'x-plan': true }, name: 'report', replicaLag: '1s' }],
])('a page that the last release stored for %j is a hit in this one', async (before, after = before) => {
  const options = { ...onMemcached('binary', 1)(), namespace: randomUUID() }
  const statusBy = async (plugin, cache) => {
    const app = Fastify()
    onTestFinished(() => app.close())
    await app.register(plugin, options)
    app.get('/', { config: { cache: { ttl: 60, ...cache } } }, () => 'page')
    return (await app.inject({ url: '/?page=1', headers: { 'x-plan': 'gold' } })).headers['cache-status']
  }
  expect([await statusBy(released, before), await statusBy(current, after)]).toEqual([
    'dogpile; fwd=uri-miss; stored',
    expect.stringContaining('hit'),
  ])
})
