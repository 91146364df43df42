import { onTestFinished } from 'vitest'
import { openRedis } from '../../support/redis-clients.mjs'
import { startApp as startPlainApp } from '../../support/stores'
import { until } from '../../support/until'
import { PATIENT } from './deadlines'

export { times } from '../../support/times'

async function storeOptions({ redis: description, client }, index) {
  if (!description) return { client: { ...PATIENT, ...client } }
  const { redis, close } = await openRedis(description, index)
  onTestFinished(close)
  return { redis }
}

/**
 * An app in the test's own process. It shares nothing with another but the servers, so it stands for a process wherever
 * none has to be killed, blocked or given another clock. `options.redis` is a description for `openRedis`.
 */
export async function startApp(options, routes, index = 0) {
  const app = await startPlainApp({ ...options, ...(await storeOptions(options, index)) })
  routes?.(app)
  await app.ready()
  return app
}

export function startApps(count, options, routes) {
  return Promise.all(Array.from({ length: count }, (_, index) => startApp(options, routes, index)))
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
