import { createCache } from 'fastify-dogpile/cache'
import { Redis } from 'ioredis'
import { startRedis } from '../../scripts/redis/server.mjs'
import { which } from '../../scripts/which.mjs'
import { figure, printTable, withSpread } from '../support/report.mjs'
import { median, ratios, takeTurns } from '../support/rounds.mjs'
import { scope } from '../support/scope.mjs'

const CALLS = 2000
const [SMALL, LARGE] = [100, 100_000].map((bytes) => 'x'.repeat(bytes))
const policy = { ttl: '1h', tags: ['shop'] }

/** Each has a label, the label of what it is compared with, and one call. */
function casesFor(redis, { plain, bare, scripted }) {
  let misses = 0
  const get = (cache, value, key = value.length) => cache.smartGet(key, policy, () => value)
  return [
    ['`GET`', '`GET`', () => redis.get('small')],
    ['A hit', '`GET`', () => get(plain, SMALL)],
    ['A hit with `local: false`', '`GET`', () => get(bare, SMALL)],
    ['A hit by the read-only script', '`GET`', () => get(scripted, SMALL)],
    ['`GET` of 100 KB', '`GET` of 100 KB', () => redis.getBuffer('large')],
    ['A hit on 100 KB', '`GET` of 100 KB', () => get(plain, LARGE)],
    ['A hit on 100 KB with `local: false`', '`GET` of 100 KB', () => get(bare, LARGE)],
    ['`SET`', '`SET`', () => redis.set(`key ${misses++}`, SMALL, 'EX', 3600)],
    ['A miss', '`SET`', () => get(plain, SMALL, `key ${misses++}`)],
  ]
}

export default function redisCpu({ rounds }) {
  if (!which('redis-server')) return
  return scope(async (own) => {
    const server = await startRedis()
    await own({ stop: server.remove })
    async function connect(options) {
      const redis = new Redis({ host: '127.0.0.1', port: server.port, ...options })
      await own({ stop: () => redis.disconnect() })
      return redis
    }
    const redis = await connect()
    await redis.mset('small', SMALL, 'large', LARGE)
    const caches = {
      plain: await createCache({ redis, namespace: 'plain' }),
      bare: await createCache({ redis, namespace: 'bare', local: false }),
      scripted: await createCache({ redis: await connect({ enableReadyCheck: false }), namespace: 'scripted' }),
    }
    async function microseconds() {
      const seconds = (await redis.info('cpu')).match(/(?<=^used_cpu_(sys|user):).*/gm)
      return 1e6 * (Number(seconds[0]) + Number(seconds[1]))
    }
    const measure = (call) => async () => {
      const before = await microseconds()
      for (let count = 0; count < CALLS; count++) await call()
      return ((await microseconds()) - before) / CALLS
    }

    const cases = casesFor(redis, caches)
    const samples = await takeTurns(Object.fromEntries(cases.map(([label, , call]) => [label, measure(call)])), rounds)
    await Promise.all(Object.values(caches).map((cache) => cache.close()))
    const rows = cases.map(([label, baseline]) => [
      label,
      figure(median(samples[label]), 1),
      withSpread(ratios(samples[label], samples[baseline]), 2),
    ])
    printTable("The Redis process's CPU, one call at a time", ['', 'µs a call', 'of the plain command'], rows)
  })
}
