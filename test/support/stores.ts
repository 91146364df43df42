import { randomUUID } from 'node:crypto'
import Fastify from 'fastify'
import { afterAll, beforeAll, describe, expect, onTestFinished, vi } from 'vitest'
import { createCache } from '../../src/create-cache'
import dogpile from '../../src/plugin'
import { startMemcached } from './memcached'
import { gate, until } from './until'

/** An app with the plugin, closed after the test. The plugin's log lines gather in `app.logs`. */
export async function startApp(options) {
  const logs = []
  const write = (line) => line.includes('dogpile:') && logs.push(JSON.parse(line))
  const app = Fastify({ logger: { level: 'info', stream: { write } } })
  onTestFinished(() => app.close())
  await app.register(dogpile, options)
  return Object.assign(app, { logs })
}

/** A cache without Fastify, closed after the test. */
export async function startJob(options) {
  const cache = await createCache(options)
  onTestFinished(cache.close)
  return cache
}

/** A memcached for the surrounding suite. `options()` gives plugin options for it, with a new namespace each time. */
export function useMemcached(protocol = 'binary') {
  let server
  beforeAll(async () => {
    server = await startMemcached({ args: ['-m', '256'] })
  })
  afterAll(() => server.stop())
  // A busy machine must not pass for an outage.
  const client = { protocol, timeout: '10s', connectTimeout: '10s' }
  return { options: (more) => ({ servers: server.address, client, namespace: randomUUID(), ...more }) }
}

/** Runs a suite on each store, with and without local copies. It gets `start(options)`, which gives an app. */
export function onEachStore(name, suite) {
  describe(`${name}, in process`, () => suite((options) => startApp({ servers: 'memory', ...options })))
  for (const [label, protocol, base] of [
    ['binary protocol', 'binary', {}],
    ['text protocol', 'text', {}],
    ['no local copies', 'binary', { local: false }],
  ]) {
    describe(`${name}, on memcached, ${label}`, () => {
      const memcached = useMemcached(protocol)
      suite((options) => startApp(memcached.options({ ...base, ...options })))
    })
  }
}

/** Stops `Date.now()` for this test, and returns a function that moves it on by so many milliseconds. */
export function stopClock() {
  let now = Date.now()
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now)
  onTestFinished(() => spy.mockRestore())
  return (milliseconds) => {
    now += milliseconds
  }
}

/** A generator whose runs the test ends by hand: `(await slow.run(0)).open(value)`. */
export function manualGenerator() {
  const runs = []
  const generate = (context) => {
    runs.push(Object.assign(gate(), { context }))
    return runs.at(-1).promise
  }
  return Object.assign(generate, { runs, run: (index) => until(() => runs[index], { every: 1 }) })
}

/** Resolves once `count` callers of `app` have had to wait for another's generation. */
export const waiting = (app, count = 1) => until(() => app.smartCache.stats().waits >= count, { every: 1 })

export const fail = () => {
  throw new Error('It failed')
}

/** Fails the test even where an old value stands in for its error. */
export const unreachable = () => {
  expect.soft('a generator that ran').toBe('a hit')
  throw new Error('This generator should not have run')
}

/** A generator that fails with an error that has `details`, and counts its calls. */
export const failing = (details) => vi.fn(() => Promise.reject(Object.assign(new Error('down'), details)))
