// Each peer in its fastest fair set-up. `ttl` and `stale` are seconds; `holds` is 'bodies' or 'objects'.
import { cachified } from '@epic-web/cachified'
import { createCache } from 'async-cache-dedupe'
import { BentoCache, bentostore } from 'bentocache'
import { memoryDriver } from 'bentocache/drivers/memory'
import { redisBusDriver, redisDriver } from 'bentocache/drivers/redis'
import { Redis } from 'ioredis'
import memjs from 'memjs'
import { bare } from '../support/bare.mjs'

const connect = (port) => new Redis({ host: '127.0.0.1', port, enableAutoPipelining: true })

/** A body is kept as bytes after its metadata, so that a hit neither parses nor encodes it. */
function memjsAdapter({ memcached, holds }) {
  const client = memjs.Client.create(memcached, { timeout: 10 })
  return {
    async get(key) {
      const { value } = await client.get(key)
      if (!value) return undefined
      if (holds === 'objects') return JSON.parse(value.toString())
      const end = value.indexOf(10)
      return { metadata: JSON.parse(value.toString('latin1', 0, end)), value: value.subarray(end + 1) }
    },
    set: (key, entry) =>
      client.set(
        key,
        holds === 'objects' ? JSON.stringify(entry) : `${JSON.stringify(entry.metadata)}\n${entry.value}`,
      ),
    delete: (key) => client.delete(key),
  }
}

function bento(store, { contender, ttl, stale }, generate) {
  const cache = new BentoCache({
    default: 'only',
    // Its set-ups share one Redis.
    prefix: contender,
    stores: { only: store },
    ttl: ttl * 1000,
    grace: stale * 1000 || false,
  })
  return { get: (key) => cache.getOrSet({ key, factory: () => generate(key) }), delete: (key) => cache.delete({ key }) }
}

/** Each makes a cache: `get(key)` gives the value, and `delete(key)` invalidates it. */
export const caches = {
  'cachified, memjs'(options, generate) {
    const [cache, ttl, swr] = [memjsAdapter(options), options.ttl * 1000, options.stale * 1000]
    return {
      get: (key) => cachified({ cache, key, ttl, swr, getFreshValue: () => generate(key) }),
      delete: cache.delete,
    }
  },
  'async-cache-dedupe, Redis'({ redis, ttl, stale }, generate) {
    const storage = { type: 'redis', options: { client: connect(redis) } }
    const cache = createCache({ ttl, stale, storage }).define('read', generate)
    return { get: (key) => cache.read(key), delete: (key) => cache.clear('read', key) }
  },
  'BentoCache, Redis': (options, generate) =>
    bento(bentostore().useL2Layer(redisDriver({ connection: connect(options.redis) })), options, generate),
  'BentoCache, memory, Redis and bus'(options, generate) {
    // Unserialized, its memory layer throws on an entry that another process has stored.
    const store = bentostore()
      .useL1Layer(memoryDriver({ serialize: options.isFleet === true, maxItems: 200_000 }))
      .useL2Layer(redisDriver({ connection: connect(options.redis) }))
      .useBus(redisBusDriver({ connection: { host: '127.0.0.1', port: options.redis } }))
    return bento(store, options, generate)
  },
  'Bare get and set': bare,
  'BentoCache, memory'(options, generate) {
    // Unserialized, it can hold a body as a ready Buffer.
    const store = bentostore().useL1Layer(memoryDriver({ serialize: false, maxItems: 200_000 }))
    return bento(
      store,
      options,
      options.holds === 'objects' ? generate : async (key) => Buffer.from(await generate(key)),
    )
  },
}
