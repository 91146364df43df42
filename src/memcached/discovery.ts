import type { DeadlineClock } from '../base/deadline-clock'
import { real } from '../base/runtime'
import { backoff } from './backoff'
import { type ClusterConfig, parseClusterConfig } from './cluster-config'
import { type MemcachedError, NotUnderstood } from './errors'
import type { Settings } from './options'
import { poolSettings } from './pool-options'
import { emptyTally } from './pooled-connection'
import { Server } from './server'
import { formatAddress, parseServers, type ServerEntry } from './server-list'

/** Engines from before the `config` command keep the list under this key. */
const LEGACY_KEY = 'AmazonElastiCache:cluster'
/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1
/** One older list may come from a node that lags. So many in a row mean that the cluster was made anew. */
const OLDER_IN_A_ROW = 3

/** Polls a cluster's configuration endpoint, and reports each change to its list of nodes. */
export class Discovery {
  /** The last good one. */
  config: ClusterConfig | undefined
  /** Why the last poll failed, if it did. */
  failure: unknown
  readonly #endpoint: Server
  /** For an endpoint that turns out to want a login, where the client was given no protocol. */
  #spareCredentials: Settings['credentials']
  readonly #interval: number
  readonly #byName: boolean
  readonly #onList: (entries: ServerEntry[]) => void
  #timer: NodeJS.Timeout | undefined
  #failures = 0
  #olderInARow = 0
  #closed = false

  constructor(
    { endpoint, interval }: NonNullable<Settings['discovery']>,
    settings: Settings,
    clock: DeadlineClock,
    onList: (entries: ServerEntry[]) => void,
  ) {
    const endpointSettings: Settings = {
      ...settings,
      protocol: 'text',
      credentials: settings.protocol === 'text' ? settings.credentials : undefined,
      // Every poll connects anew, and a short command timeout must not keep the first list from ever arriving.
      timeout: settings.connectTimeout + settings.timeout,
      pool: poolSettings({}, 'pool'),
    }
    this.#endpoint = new Server(endpoint, endpointSettings, clock, emptyTally())
    this.#spareCredentials = settings.protocol ? undefined : (endpoint.credentials ?? settings.credentials)
    this.#interval = Math.min(interval, LONGEST_TIMER_MS)
    // Certificates are issued for names.
    this.#byName = settings.tls !== undefined
    this.#onList = onList
    void this.#poll()
  }

  close(): Promise<unknown> {
    this.#closed = true
    real.clearTimeout(this.#timer)
    return this.#endpoint.abort('CLOSED', 'the client is closed')
  }

  async #poll(): Promise<void> {
    try {
      const config = await this.#ask()
      if (!this.#closed && this.#isNews(config)) this.#adopt(config)
      this.failure = undefined
    } catch (error) {
      const wantsLogin = this.#spareCredentials && (error as MemcachedError).code === 'AUTH'
      if (wantsLogin) {
        this.#endpoint.pool.useCredentials(this.#spareCredentials)
        this.#spareCredentials = undefined
      } else this.failure = error
    }
    if (this.#closed) return
    // The endpoint's name may lead to another node by the next poll.
    this.#endpoint.pool.reset()
    this.#timer = real.setTimeout(() => this.#poll(), this.config ? this.#interval : backoff(++this.#failures)).unref()
  }

  async #ask(): Promise<ClusterConfig> {
    const reply =
      (await this.#endpoint.run<string | undefined>('config')) ??
      (await this.#endpoint.run<string | undefined>('config', { wireKey: LEGACY_KEY }))
    const config = parseClusterConfig(reply ?? '')
    if (config) return config
    throw new NotUnderstood('PROTOCOL', 'it gave no valid list of nodes', { server: this.#endpoint.address })
  }

  #isNews(config: ClusterConfig): boolean {
    const known = this.config
    this.#olderInARow = known && config.version < known.version ? this.#olderInARow + 1 : 0
    if (!known || config.version > known.version) return true
    if (config.version < known.version) return this.#olderInARow >= OLDER_IN_A_ROW
    // A node that is replaced may get a new address under the same version.
    return nodesOf(config) !== nodesOf(known)
  }

  #adopt(config: ClusterConfig): void {
    // Labelled by name, so that a node that is replaced under a new IP address moves no other node's keys.
    const servers = config.nodes.map(({ host, ip = host, port }) => ({
      address: formatAddress(this.#byName ? host : ip, port),
      label: formatAddress(host, port),
    }))
    const entries = parseServers(servers, 'the discovered nodes')
    this.config = config
    this.#olderInARow = 0
    this.#onList(entries)
  }
}

/** The same in any order. */
function nodesOf({ nodes }: ClusterConfig): string {
  return nodes
    .map(({ host, ip, port }) => `${host}|${ip}|${port}`)
    .sort()
    .join(' ')
}
