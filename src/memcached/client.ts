import { checkOptions } from '../base/check'
import type { Duration } from '../base/duration'
import { InvalidOption } from '../base/errors'
import { flushDelay } from './arguments'
import { Cluster } from './cluster'
import type { ClusterConfig } from './cluster-config'
import type { ServerVerb } from './command'
import { KeyCommands } from './key-commands'
import { type MemcachedClientOptions, settingsFrom } from './options'
import type { PlacementView } from './placement-view'
import type { Server } from './server'
import { parseServers, type Servers } from './server-list'

/** Over all servers. The first three are connections now; the others count from the client's start. */
export interface PoolStats {
  total: number
  idle: number
  busy: number
  created: number
  closedByLifetime: number
  closedByIdleness: number
}

/** By server address, then by memcached's own names. */
export type ServerStats = Record<string, Record<string, string>>

const clusters = new WeakMap<MemcachedClient, Cluster>()

/** A pipelining memcached client. It connects on first use; `close()` it when done. */
export class MemcachedClient extends KeyCommands {
  readonly #cluster: Cluster

  constructor(options: MemcachedClientOptions) {
    const cluster = new Cluster(settingsFrom(options))
    super((command, key) => cluster.send(command, key))
    this.#cluster = cluster
    clusters.set(this, cluster)
  }

  /** Drops every item on every server, whoever stored it. */
  async flush(options: { delay?: Duration } = {}): Promise<void> {
    await this.#everywhere('flush', checkOptions({ delay: flushDelay }, options, '').delay)
  }

  /** Resolves if every server answers. */
  async ping(): Promise<void> {
    await this.#everywhere('version')
  }

  async serverStats(): Promise<ServerStats> {
    return Object.fromEntries(await this.#everywhere<Record<string, string>>('stats'))
  }

  /** The discovered configuration that is in use, once there is one. Undefined without `discovery`. */
  async clusterConfig(): Promise<ClusterConfig | undefined> {
    await this.#cluster.ready()
    return this.#cluster.discovery?.config
  }

  /** Commands already given finish on their old servers. An invalid list throws and changes nothing. */
  setServers(servers: Servers): void {
    if (this.#cluster.discovery) throw new InvalidOption('servers', 'with "discovery", the cluster sets them')
    this.#cluster.setServers(parseServers(servers, 'servers'))
  }

  /** Replaces every connection, each once its commands are answered. */
  reset(): void {
    for (const { pool } of this.#cluster.servers) pool.reset()
  }

  poolStats(): PoolStats {
    const { servers, tally } = this.#cluster
    const states = servers.flatMap(({ pool }) => pool.members.map(({ state }) => state))
    const idle = states.filter((state) => state === 'idle').length
    const busy = states.filter((state) => state === 'busy').length
    const { created, closedByLifetime, closedByIdleness } = tally
    return { total: idle + busy, idle, busy, created, closedByLifetime, closedByIdleness }
  }

  /** Refuses new commands, lets those already given settle, and leaves no socket or timer. */
  close(): Promise<void> {
    return this.#cluster.close()
  }

  /** Waits for every server even if one fails, so that nothing is still on its way when the caller hears. */
  async #everywhere<T>(verb: ServerVerb, expiry = 0): Promise<[address: string, result: T][]> {
    type Answer = Promise<[string, T]>
    const answers = await new Promise<Answer[]>((resolve, reject) => {
      this.#cluster.whenReady((deadline) => {
        const ask = async (server: Server): Answer => [server.address, await server.run<T>(verb, { expiry, deadline })]
        resolve(this.#cluster.servers.map(ask))
      }, reject)
    })
    await Promise.allSettled(answers)
    return Promise.all(answers)
  }
}

/** For the cache's store; not exported from the package. */
export function placementOf(client: MemcachedClient): PlacementView {
  return clusters.get(client) as Cluster
}
