import { expect, test } from 'vitest'
import { restore } from '../support/restore'
import { startApp, unreachable, useMemcached } from '../support/stores'
import items from './version-1.json'

const USER = ['user', 7, { a: true, b: null }, new Date(5)]
const memcached = useMemcached()

/** An app on a server that holds the items as version 1 wrote them. */
async function startOnVersion1() {
  const serializer = { serialize: (text) => Buffer.from(text), deserialize: String }
  const app = await startApp(memcached.options({ namespace: 'dogpile', serializer }))
  return { app, advance: await restore(app, items) }
}

test.each([
  ['JSON', USER, { name: 'Zoë' }],
  ['what JSON lacks', 'extended', new Map([[1n, new Set([new Date(5), Buffer.from([0, 10, 255]), undefined])]])],
  ['chunks', 'chunked', 'chunk '.repeat(120)],
  ["a custom serializer's bytes", 'custom', 'as bytes'],
])('version 1 is a hit: %s', async (_, key, value) => {
  const { app } = await startOnVersion1()
  expect(await app.smartGet(key, unreachable)).toEqual(value)
  expect(app.smartCache.stats().hits).toBe(1)
})

test.each([
  ['its ttl', ({ advance }) => advance(60_000)],
  ['its tag', ({ app }) => app.smartCache.invalidateTags('users')],
])('version 1 ends with %s', async (_, end) => {
  const started = await startOnVersion1()
  await end(started)
  expect(await started.app.smartGet(USER, () => 'new')).toBe('new')
})
