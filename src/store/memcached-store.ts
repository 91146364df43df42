import { type MemcachedClient, placementOf } from '../memcached/client'
import type { MemcachedError } from '../memcached/errors'
import type { PinnedServer, PlacementView } from '../memcached/placement-view'
import { type Item, type Shard, type Store, StoreError } from './store'

/** The servers of a memcached client, each addressed directly. */
export class MemcachedStore implements Store {
  private readonly placement: PlacementView
  private readonly byServer = new WeakMap<PinnedServer, Shard>()
  private servers: readonly PinnedServer[] | undefined
  private current: readonly Shard[] = []

  constructor(client: MemcachedClient) {
    this.placement = placementOf(client)
  }

  /** Resolves when discovery has found the first servers, or has had its time. */
  async started(): Promise<void> {
    await this.placement.ready().catch(() => undefined)
  }

  get shards(): readonly Shard[] {
    if (this.servers !== this.placement.servers) {
      this.servers = this.placement.servers
      this.current = this.servers.length === 0 ? [UNDISCOVERED] : this.servers.map((server) => this.shardOf(server))
    }
    return this.current
  }

  shardFor(key: string): Shard {
    return this.placement.servers.length === 0 ? UNDISCOVERED : this.shardOf(this.placement.serverFor(key))
  }

  private shardOf(server: PinnedServer): Shard {
    const shard = this.byServer.get(server) ?? new MemcachedShard(server)
    this.byServer.set(server, shard)
    return shard
  }
}

class MemcachedShard implements Shard {
  readonly name: string
  /** With its key and header, this fits the largest slab chunk of a default memcached. */
  readonly itemLimit = 500 * 1024

  constructor(private readonly server: PinnedServer) {
    this.name = server.address
  }

  get(keys: readonly string[]): Promise<(Item | undefined)[]> {
    const items = this.server.getMany(keys)
    // The cache has gathered this turn's reads already.
    this.server.sendNow()
    return items.catch(translate)
  }

  async set(key: string, value: Buffer, ttl: number): Promise<void> {
    await this.server.set(key, value, { ttl }).catch(translate)
  }

  add(key: string, value: Buffer, ttl: number): Promise<boolean> {
    return this.server.add(key, value, { ttl }).catch(translate)
  }

  append(key: string, value: Buffer): Promise<boolean> {
    return this.server.append(key, value).catch(translate)
  }

  cas(key: string, value: Buffer, cas: bigint, ttl: number): Promise<boolean> {
    return this.server.cas(key, value, cas, { ttl }).then((outcome) => outcome === 'stored', translate)
  }

  async delete(key: string): Promise<void> {
    await this.server.delete(key).catch(translate)
  }

  touch(key: string, ttl: number): Promise<boolean> {
    return this.server.touch(key, ttl).catch(translate)
  }

  increment(key: string, initial?: bigint): Promise<bigint | undefined> {
    const increment = (): Promise<bigint | undefined> => this.server.increment(key, 1, { initial })
    return increment()
      .catch((error: MemcachedError) => {
        if (error.code !== 'NOT_NUMERIC') throw error
        return this.server.delete(key).then(increment)
      })
      .catch(translate)
  }
}

function translate(error: MemcachedError): never {
  if (error.code === 'TOO_LARGE') throw new StoreError('tooLarge', error)
  const answered = error.code === 'SERVER' || error.code === 'NOT_NUMERIC' || error.code === 'BACKLOG'
  throw new StoreError(answered ? 'refused' : 'down', error)
}

const noServers = (): Promise<never> => Promise.reject(new StoreError('down', new Error('No server is known yet')))

/** Stands for the cluster until discovery has found it, so that the cache treats the wait as any other outage. */
const UNDISCOVERED: Shard = {
  name: 'the undiscovered cluster',
  itemLimit: 0,
  get: noServers,
  set: noServers,
  add: noServers,
  append: noServers,
  cas: noServers,
  delete: noServers,
  touch: noServers,
  increment: noServers,
}
