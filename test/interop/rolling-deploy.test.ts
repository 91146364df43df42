import { execFileSync } from 'node:child_process'
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import Fastify from 'fastify'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { root } from '../../scripts/root.mjs'
import current from '../../src/plugin'
import { times } from '../fleet/support/apps'
import { PATIENT } from '../fleet/support/deadlines'
import { sourceOf } from '../fleet/support/source'
import { routesFor, WAYS } from '../fleet/support/ways'
import { ownMemcached } from '../memcached/support/clients'
import { stopClock, unreachable, waiting } from '../support/stores'

const LAST_RELEASE = '6eb94f7'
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

/** An app of each release on one memcached, and a way to start more. */
async function deploy(protocol) {
  const { address } = await ownMemcached()
  const source = sourceOf('first')
  async function start(plugin) {
    const app = Fastify()
    onTestFinished(() => app.close())
    await app.register(plugin, { servers: address, client: { ...PATIENT, protocol } })
    routesFor(source)(app)
    return app
  }
  return { source, start, old: await start(released), new: await start(current) }
}

describe.each(['binary', 'text'])('beside the last release, in the %s protocol', (protocol) => {
  describe.each([
    ['old', 'new'],
    ['new', 'old'],
  ])('the %s one and the %s one', (first, second) => {
    test('share a lock, on a cold key and on a stale one', async () => {
      const { source, [first]: holder, [second]: other } = await deploy(protocol)
      const ask = (app) => app.smartGet('k', { tags: ['t'] }, source.load)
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

    test.each(WAYS)("honour the first's $name, over copies and over a generation", async (way) => {
      stopClock()
      const { source, [first]: writer, [second]: reader } = await deploy(protocol)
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
  })

  test('the new one hits on all that the old one stored', async () => {
    const { source, old, new: next } = await deploy(protocol)
    const values = [1, 'x'.repeat(30_000), { at: new Date(5), bytes: Buffer.alloc(700_000, 1) }, undefined]
    const policies = [undefined, '1h', { ttl: '1h', tags: ['t'] }]
    const cases = values.flatMap((value, at) => policies.map((policy, index) => [[at, index], policy, value]))
    for (const [key, policy, value] of cases)
      await old.smartGet(key, policy, ({ addTags }) => addTags('added') ?? value)
    await old.inject('/price')

    for (const [key, policy, value] of cases)
      expect(isDeepStrictEqual(await next.smartGet(key, policy, unreachable), value)).toBe(true)
    expect([(await next.inject('/price')).body, source.loads]).toEqual(['first', 1])
  })

  test('the old one regenerates an entry of the new one once at most, and then both hit', async () => {
    const advance = stopClock()
    const { source, start, old, new: next } = await deploy(protocol)
    const apps = [next, old, await start(released), await start(current)]
    for (let round = 0; round < 4; round++) {
      for (const app of apps) await app.smartGet('k', '1h', source.load)
      advance(1000)
    }
    expect(source.loads).toBeLessThanOrEqual(2)
  })

  test('the old one opens a response that the new one stored', async () => {
    stopClock()
    const { old, new: next } = await deploy(protocol)
    next.get('/page', { config: { cache: { ttl: Infinity } } }, async () => 'page')
    old.get('/page', { config: { cache: { ttl: Infinity } } }, unreachable)
    await next.inject('/page')
    expect(await old.inject('/page')).toMatchObject({ body: 'page', headers: { age: '0' } })
  })

  test("the new one's set wins in the old one", async () => {
    stopClock()
    const { old, new: next } = await deploy(protocol)
    for (let round = 0; round < 2; round++) await old.smartGet('k', () => 'old')
    await next.smartCache.set('k', 'set')
    expect(await old.smartGet('k', unreachable)).toBe('set')
  })
})
