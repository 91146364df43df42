import { type MemcachedClient, placementOf } from '../../memcached/client'
import type { PinnedServer, PlacementView } from '../../memcached/placement-view'
import { failAll, StoreError } from '../operation'
import type { Shard, Store } from '../store'
import { Misconfiguration } from './misconfiguration'
import { MemcachedShard } from './shard'
import { Survey } from './survey'

/** The servers of a memcached client, each addressed directly. */
export class MemcachedStore implements Store {
  private readonly placement: PlacementView
  private readonly byServer = new WeakMap<PinnedServer, Shard>()
  private readonly misconfiguration = new Misconfiguration()
  private readonly undiscovered = undiscoveredShard(() => this.whyUndiscovered())
  private servers: readonly PinnedServer[] | undefined
  private current: readonly Shard[] = []

  constructor(client: MemcachedClient) {
    this.placement = placementOf(client)
  }

  /** Resolves when discovery has found the first servers, or has had its time. */
  async started(): Promise<void> {
    await this.placement.ready().catch(() => this.whyUndiscovered())
  }

  get shards(): readonly Shard[] {
    if (this.servers !== this.placement.servers) {
      this.servers = this.placement.servers
      this.current =
        this.servers.length === 0 ? [this.undiscovered] : this.servers.map((server) => this.shardOf(server))
    }
    return this.current
  }

  shardFor(key: string): Shard {
    return this.placement.servers.length === 0 ? this.undiscovered : this.shardOf(this.placement.serverFor(key))
  }

  private shardOf(server: PinnedServer): Shard {
    let shard = this.byServer.get(server)
    if (!shard) {
      shard = new MemcachedShard(server, new Survey(server, () => this.placement.report(server)), this.misconfiguration)
      this.byServer.set(server, shard)
    }
    return shard
  }

  private whyUndiscovered(): Error {
    const cause = this.placement.discoveryFailure
    this.misconfiguration.checkDiscovery(cause)
    return new Error('No server is known yet', { cause })
  }
}

/** Stands for the cluster until discovery has found it, so that the cache treats the wait as any other outage. */
function undiscoveredShard(why: () => Error): Shard {
  return {
    name: 'the undiscovered cluster',
    itemLimit: 0,
    isOrdered: false,
    tellsCas: false,
    bootId: undefined,
    time: () => undefined,
    async send(operations) {
      failAll(operations, new StoreError('down', why()))
    },
  }
}
