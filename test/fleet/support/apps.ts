import Fastify from 'fastify'
import { onTestFinished } from 'vitest'
import dogpile from '../../../src/plugin'
import { until } from '../../support/until'
import { PATIENT } from './deadlines'

/**
 * An app in the test's own process, closed with the test. It shares nothing with another but the servers, so it stands
 * for a process wherever none has to be killed, blocked or given another clock. `app.logs` has the plugin's lines.
 */
export async function startApp(options, routes) {
  const logs = []
  const write = (line) => line.includes('dogpile:') && logs.push(JSON.parse(line))
  const app = Fastify({ logger: { level: 'info', stream: { write } } }).decorate('logs', logs)
  onTestFinished(() => app.close())
  await app.register(dogpile, { ...options, client: { ...PATIENT, ...options.client } })
  routes?.(app)
  await app.ready()
  return app
}

export function startApps(count, options, routes) {
  return Promise.all(Array.from({ length: count }, () => startApp(options, routes)))
}

export function times(count, call) {
  return Promise.all(Array.from({ length: count }, (_, index) => call(index)))
}

/** Resolves once `count` callers of `app` have had to wait for another's generation. */
export function waiting(app, count = 1) {
  return until(() => app.smartCache.stats().waits >= count)
}

let probes = 0

/** Resolves, with the milliseconds it took, once a value that `writer` generates is a hit for `reader`. */
export async function sharing(writer, reader) {
  const began = performance.now()
  await until(async () => {
    const key = ['probe', probes++]
    await writer.smartGet(key, 60, () => true)
    return reader.smartGet(key, 60, () => false)
  })
  return performance.now() - began
}
