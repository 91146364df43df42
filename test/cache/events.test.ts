import { expect, test } from 'vitest'
import { freePort } from '../support/memcached'
import { fail, startApp, stopClock, unreachable } from '../support/stores'
import { until } from '../support/until'

function record(app, names) {
  const seen = []
  for (const name of names) app.smartCache.on(name, (event) => seen.push({ event: name, ...event }))
  return seen
}

test('events and counters tell what became of each call', async () => {
  const advance = stopClock()
  const app = await startApp({ servers: 'memory', defaults: { ttl: 10 } })
  const seen = record(app, ['hit', 'staleHit', 'miss', 'wait', 'generation', 'generationError', 'invalidation'])
  const key = ['user', 1]
  const error = new Error('down')
  await Promise.all([app.smartGet(key, () => advance(250)), app.smartGet(key, unreachable)])
  await app.smartGet(key, unreachable)
  advance(10_000)
  await app.smartGet(key, () => Promise.reject(error))
  await app.smartCache.delete(key, { soft: true })
  await app.smartCache.invalidateTags('t')
  const name = 'other'
  expect(seen).toEqual([
    { event: 'miss', name, key, reason: 'absent' },
    { event: 'wait', name, key },
    { event: 'miss', name, key, reason: 'absent' },
    { event: 'generation', name, key, duration: 250, stored: true, bytes: expect.any(Number) },
    { event: 'hit', name, key },
    { event: 'miss', name, key, reason: 'stale' },
    { event: 'generationError', name, key, duration: 0, error },
    { event: 'staleHit', name, key },
    { event: 'invalidation', kind: 'delete', key, soft: true },
    { event: 'invalidation', kind: 'tags', tags: ['t'], soft: false },
  ])
  expect(app.smartCache.stats()).toMatchObject({ hits: 1, staleHits: 1, misses: 3, waits: 1, generations: 1 })
})

test('a store error names its key and server', async () => {
  const server = `127.0.0.1:${await freePort()}`
  const app = await startApp({ servers: server })
  const seen = record(app, ['storeError'])
  expect(await app.smartGet('k', () => 'v')).toBe('v')
  expect(seen).toMatchObject([{ key: 'k', server, error: { code: 'CONNECTION' } }])
})

test('a listener that throws or rejects harms no call and no other listener', async () => {
  const app = await startApp({ servers: 'memory' })
  app.smartCache.on('miss', fail).on('miss', async () => fail())
  const seen = record(app, ['miss'])
  expect(await app.smartGet('k', () => 'v')).toBe('v')
  expect(seen).toHaveLength(1)
  await until(() => app.logs.length === 2)
})

test('off removes a listener, and an unknown event is refused', async () => {
  const app = await startApp({ servers: 'memory' })
  app.smartCache.on('miss', unreachable).off('miss', unreachable)
  await app.smartGet('k', () => 'v')
  expect(app.logs).toEqual([])
  expect(() => app.smartCache.on('hits', () => {})).toThrow('one of hit, staleHit')
})
