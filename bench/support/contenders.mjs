import { createRequire } from 'node:module'
import { which } from '../../scripts/which.mjs'
import { startVarnish } from './servers.mjs'
import { startWorker } from './worker.mjs'

export const CEILING = 'A ready Buffer'

/** The plugin's options in each of its set-ups. */
export const OURS = {
  dogpile: {},
  'dogpile, local.ttl: 1': { local: { ttl: 1 } },
  'dogpile, local: false': { local: false },
}
const ON_REDIS = 'dogpile, Redis'

export const isOurs = (contender) => contender in OURS || contender === ON_REDIS

/** The plugin's options for a contender. On Redis it has the client and the server that the peers have. */
export function pluginOptions({ contender, memcached, redis }) {
  if (contender !== ON_REDIS) return { servers: memcached, ...OURS[contender] }
  const { Redis } = createRequire(new URL('../peers/package.json', import.meta.url))('ioredis')
  return { redis: new Redis({ host: '127.0.0.1', port: redis }) }
}

const isInstalled = (name) =>
  (!name.includes('Redis') || which('redis-server')) && (name !== 'Varnish' || which('varnishd'))

export const SHARED_PEERS = ['cachified, memjs', 'async-cache-dedupe, Redis', 'BentoCache, Redis'].filter(isInstalled)
export const NODE_PEERS = [...SHARED_PEERS, 'BentoCache, memory']
export const TRAFFIC_PEERS = [...SHARED_PEERS, 'BentoCache, memory, Redis and bus'].filter(isInstalled)
export const TRAFFIC = ['dogpile', ON_REDIS, ...TRAFFIC_PEERS, 'Bare get and set'].filter(isInstalled)
export const PEERS = [...NODE_PEERS, 'Varnish'].filter(isInstalled)

/** A short run has only our default set-ups, the ceiling, and the peers that have led some table. */
const LEADING = [
  'dogpile',
  ON_REDIS,
  CEILING,
  'cachified, memjs',
  'async-cache-dedupe, Redis',
  'BentoCache, memory, Redis and bus',
]

/** Those of `names` that take part in this run. */
export const lineUp = (names, all) => names.filter((name) => all || LEADING.includes(name))

/** A server for `/items/:id`. `settings` are those of `workers/app.mjs`. */
export async function startApp(own, contender, settings) {
  const options = { contender, ttl: 3600, stale: 0, ...settings }
  const worker = await own(startWorker('app', options))
  const origin = await worker.call('port')
  const port = contender === 'Varnish' ? (await own(startVarnish(origin, options))).port : origin
  return { contender, port, generations: () => worker.call('generations') }
}
