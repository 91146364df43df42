import Fastify from 'fastify'
import { expect, onTestFinished, test } from 'vitest'
import dogpile from '../../src/plugin'
import { keysUpTo, ownMemcacheds } from '../memcached/support/clients'
import { startFleet } from '../support/fleet'
import { gate, until } from '../support/until'
import { startTwemproxy } from './support/programs'

/** The proxy spreads an entry, its lock, its chunks and its tags over three servers as it likes. */
async function proxiedOptions() {
  const servers = await startTwemproxy(await ownMemcacheds(3))
  return { servers, client: { timeout: '10s' } }
}

async function twoApps() {
  const options = await proxiedOptions()
  return Promise.all(
    [Fastify(), Fastify()].map(async (app) => {
      onTestFinished(() => app.close())
      await app.register(dogpile, options)
      return app
    }),
  )
}

/** Runs in a fleet process. Its generation ends when the test opens the gate named `version`. */
async function herd({ app, gate, report }, version) {
  const generate = async () => {
    report(`generating ${version}`)
    await gate(version)
    return version
  }
  const calls = Array.from({ length: 250 }, () => app.smartGet('report', { ttl: '1h', leaseTime: 20 }, generate))
  Promise.race(calls).then((value) => report(`first answer for ${version}`, value))
  return Promise.all(calls)
}

test('through twemproxy, 4 processes of 250 callers generate once on a cold key and once on a stale one', async () => {
  const fleet = await startFleet(4, await proxiedOptions())

  const cold = fleet.runAll(herd, 'v1')
  await until(async () => {
    const stats = await fleet.runAll(({ app }) => app.smartCache.stats())
    return stats.every(({ waits }) => waits > 0)
  })
  fleet.open('v1')
  expect(new Set((await cold).flat())).toEqual(new Set(['v1']))
  expect(fleet.reports('generating v1')).toHaveLength(1)

  await fleet.nodes[0].run(({ app }) => app.smartCache.delete('report', { soft: true }))
  const stale = fleet.runAll(herd, 'v2')
  const answers = await fleet.reported('first answer for v2', 4)
  expect(answers.map(({ detail }) => detail)).toEqual(['v1', 'v1', 'v1', 'v1'])
  fleet.open('v2')
  expect((await stale).flat()).toContain('v2')
  expect(fleet.reports('generating v2')).toHaveLength(1)
})

test.each([
  ['delete', (cache, keys) => Promise.all(keys.map((key) => cache.delete(key)))],
  ['invalidateTags', (cache) => cache.invalidateTags('prices')],
  ['clear', (cache) => cache.clear()],
])('through twemproxy, %s wins over local copies and generations in flight elsewhere', async (_name, invalidate) => {
  const [reader, writer] = await twoApps()
  const [stored, inFlight] = [keysUpTo(20), keysUpTo(40).slice(20)]
  const read = (app, keys, generate) =>
    Promise.all(keys.map((key) => app.smartGet(key, { ttl: '1h', tags: ['prices'] }, generate)))

  await read(writer, stored, () => 'old')
  expect(new Set(await read(reader, stored, () => 'not shared'))).toEqual(new Set(['old']))
  const slow = gate()
  let begun = 0
  const generating = read(reader, inFlight, () => ++begun && slow.promise)
  await until(() => begun === inFlight.length)

  await invalidate(writer.smartCache, [...stored, ...inFlight])
  slow.open('old')
  await generating
  for (const app of [reader, writer]) {
    expect(new Set(await read(app, [...stored, ...inFlight], () => 'new'))).toEqual(new Set(['new']))
  }
})

test('through twemproxy, a value past the item limit is shared', async () => {
  const [first, second] = await twoApps()
  const value = Buffer.alloc(5_000_000, 'chunk')
  await first.smartGet('large', 60, () => value)
  expect(value.equals(await second.smartGet('large', 60, () => Buffer.alloc(0)))).toBe(true)
})
