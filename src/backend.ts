import { InvalidOption } from './base/errors'
import { warn } from './base/warn'
import type { LocalOptions } from './cache/cache'
import { MemcachedClient } from './memcached'
import { checkClientOptions } from './memcached/options'
import { DEFAULT_LOCAL, type Settings } from './options'
import { MemcachedStore } from './store/memcached/store'
import { MemoryStore } from './store/memory-store'
import { RedisStore } from './store/redis/store'
import type { Store } from './store/store'

/** Where the plugin's options say that entries are kept. */
interface Backend {
  readonly store: Store
  readonly local: LocalOptions
  readonly client: MemcachedClient | undefined
  close(): Promise<void>
}

const NO_COPIES: LocalOptions = { ttl: 0, maxBytes: 0 }

export async function openBackend(settings: Settings): Promise<Backend> {
  const { servers, redis, local, client: given = {} } = settings
  const isClient = given instanceof MemcachedClient
  const clientHasServers = isClient || given.servers !== undefined || given.discovery !== undefined
  if (redis && (servers !== undefined || settings.client !== undefined)) {
    throw new InvalidOption(servers === undefined ? 'client' : 'servers', 'leave it out when "redis" is given')
  }
  if (servers !== undefined && clientHasServers) {
    throw new InvalidOption('servers', 'leave it out when "client" is a MemcachedClient, or has servers or discovery')
  }
  if (settings.enabled === false) {
    if (servers !== undefined && servers !== 'memory') checkClientOptions({ ...given, servers }, '')
    // It stays empty, and gives invalidations and `peek` something to work on.
    return inProcess({ ...settings, servers: 'memory', local: false })
  }
  if (redis)
    return { store: new RedisStore(redis), client: undefined, local: local || NO_COPIES, close: async () => undefined }
  if (servers === 'memory' || (servers === undefined && !clientHasServers)) return inProcess(settings)
  const client = isClient ? given : new MemcachedClient({ ...given, servers: servers ?? given.servers })
  const store = new MemcachedStore(client)
  await store.started()
  return {
    store,
    client,
    local: local || NO_COPIES,
    close: async () => (isClient ? undefined : client.close()),
  }
}

function inProcess({ servers, local, maxValueBytes }: Settings): Backend {
  if (servers === undefined) {
    warn(
      'FST_DOGPILE_NO_SERVERS',
      'fastify-dogpile has no "servers" and no "redis", so its store and its lock cover this process only. ' +
        `Name your memcached servers, give a Redis client, or set servers: 'memory' if that is what you want.`,
    )
  }
  // The store and the copies of its entries share `local.maxBytes`.
  const half = Math.floor((local || DEFAULT_LOCAL).maxBytes / 2)
  return {
    store: new MemoryStore(local ? half : 2 * half, maxValueBytes),
    client: undefined,
    local: local ? { ttl: local.ttl, maxBytes: half } : NO_COPIES,
    close: async () => undefined,
  }
}
