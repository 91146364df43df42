import { once } from 'node:events'
import { request as http1 } from 'node:http'
import { connect } from 'node:http2'
import { request as https } from 'node:https'
import { buffer } from 'node:stream/consumers'
import Fastify from 'fastify'
import { onTestFinished } from 'vitest'
import dogpile from '../../src/plugin'
import { until } from '../support/until'
import { catchWarnings } from '../support/warnings'

export { times } from '../support/times'

/** A Fastify instance that closes with the test. `warnings` gathers the plugin's. */
export function bareApp(options = {}) {
  const app = Fastify({ forceCloseConnections: true, ...options })
  const warnings = catchWarnings()
  onTestFinished(() => app.close())
  return Object.assign(app, { warnings })
}

export async function cachingApp(plugin = {}, server = {}) {
  const app = bareApp(server)
  await app.register(dogpile, { servers: 'memory', ...plugin })
  return app
}

/**
 * An app with one cached route. The handler's third argument counts its runs from 1, and is its default answer.
 * `get` asks it through `inject`.
 */
export async function oneRoute(cache = {}, handler = (_request, _reply, run) => `run ${run}`, more = {}) {
  const { plugin, server, setup, ...options } = more
  const app = await cachingApp(plugin, server)
  const route = {
    app,
    runs: 0,
    get: (url = '/', headers = {}, method = 'GET') => app.inject({ method, url, headers }),
    body: async (url, headers) => (await route.get(url, headers)).body,
    makeStale: (path = '/') => app.smartCache.purge(path, { soft: true }),
    waiting: (count) => until(() => app.smartCache.stats().waits >= count),
    started: (count = 1) => until(() => route.runs >= count),
  }
  await setup?.(app)
  app.route({
    method: 'GET',
    url: '/*',
    config: { cache: { ttl: 60, ...cache } },
    ...options,
    handler(request, reply) {
      return handler.call(this, request, reply, ++route.runs)
    },
  })
  return route
}

export const statusOf = (response) => response.headers['cache-status']

export const listen = (app) => app.listen({ host: '127.0.0.1', port: 0 })

/** Sends a request over a real socket, and decodes nothing. `head` comes with the headers, `done` with the whole body. */
export function open(origin, path, { headers = {}, method = 'GET', http2 = false, tls } = {}) {
  const session = http2 ? connect(origin, tls).on('error', () => {}) : undefined
  const outgoing = session
    ? session.request({ ':path': path, ':method': method, ...headers })
    : (tls ? https : http1)(origin, { path, method, headers, agent: false, ...tls })
  const head = once(outgoing.end(), 'response').then(([first]) =>
    session
      ? { statusCode: first[':status'], headers: first, stream: outgoing }
      : { statusCode: first.statusCode, headers: first.headers, stream: first },
  )
  head.catch(() => {})
  const leave = () => {
    outgoing.on('error', () => {}).destroy()
    session?.destroy()
  }
  const done = async () => {
    const response = await head
    const bytes = await buffer(response.stream).finally(leave)
    return { ...response, bytes, body: bytes.toString() }
  }
  return { head, done, leave }
}

export const ask = (origin, path, options) => open(origin, path, options).done()

/** Both kinds of `ttl`: the route's options, and what its handler does to the reply so that it may be stored. */
export const MODES = [
  ['a fixed ttl', { ttl: 60 }, (reply) => reply],
  [
    "ttl: 'headers'",
    { ttl: 'headers' },
    (reply) => reply.header('cache-control', 'public, max-age=60, stale-while-revalidate=60, stale-if-error=60'),
  ],
]

/** The codes of the warnings so far, without their prefix. */
export const warned = (app) => app.warnings().map((line) => /^FST_DOGPILE_(\w+)/.exec(line)?.[1] ?? line)
