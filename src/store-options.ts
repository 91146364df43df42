import type { Checked } from './base/check'
import { MemcachedClient, type MemcachedClientOptions, type Servers } from './memcached'
import { checkClientOptions, ownClientOptions } from './memcached/options'
import { driverFor, type RedisClient } from './store/redis/client'

/** The options that say where entries are kept. */
export interface StoreOptions {
  /** The memcached servers, or `'memory'` for a store, and so a lock, that covers this process only. */
  servers?: Servers | undefined
  /** Options for the memcached client, or a client, which then stays yours to close. */
  client?: MemcachedClientOptions | MemcachedClient | undefined
  /** A client of ioredis, iovalkey or node-redis, in place of `servers` and `client`. It stays yours to close. */
  redis?: RedisClient | undefined
}

export const storeShape = {
  // The client checks this.
  servers: (value: unknown): Servers => value as Servers,
  client,
  redis: driverFor,
} satisfies Record<keyof StoreOptions, unknown>

export type Where = Checked<typeof storeShape>

function client(value: unknown, name: string): MemcachedClientOptions | MemcachedClient {
  if (value instanceof MemcachedClient) return value
  // Even for the in-process store: a mistake should show in development too, where there often is no memcached.
  checkClientOptions(value, name)
  return ownClientOptions(value as object)
}
