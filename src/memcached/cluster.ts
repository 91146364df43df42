import { isDeepStrictEqual } from 'node:util'
import { DeadlineClock } from '../base/deadline-clock'
import { Queue } from '../base/queue'
import type { Command } from './command'
import { Discovery } from './discovery'
import { MemcachedError } from './errors'
import type { Settings } from './options'
import { locator } from './placement/selector'
import type { Locate } from './placement/types'
import type { PinnedServer, PlacementView, Report } from './placement-view'
import { emptyTally, type Tally } from './pooled-connection'
import { Server } from './server'
import type { ServerEntry } from './server-list'

interface Waiter {
  deadline: number
  proceed(deadline: number): void
  reject(error: unknown): void
}

/** The current servers, and which of them each key belongs to. */
export class Cluster implements PlacementView {
  servers: readonly Server[] = []
  readonly tally: Tally = emptyTally()
  readonly discovery: Discovery | undefined
  readonly #settings: Settings
  readonly #clock: DeadlineClock
  /** Those who came before discovery's first list. */
  readonly #waiters = new Queue<Waiter>()
  /** Servers that are off the list, and still finishing their commands. */
  readonly #leaving = new Set<Promise<unknown>>()
  #entries: ServerEntry[] = []
  #byAddress = new Map<string, Server>()
  #locate: Locate | undefined
  #closed: Promise<unknown> | undefined

  constructor(settings: Settings) {
    this.#settings = settings
    this.#clock = new DeadlineClock(Math.min(settings.timeout, settings.connectTimeout))
    const { servers, discovery } = settings
    if (servers) this.setServers(servers)
    this.discovery = discovery && new Discovery(discovery, settings, this.#clock, (list) => this.setServers(list))
  }

  get discoveryFailure(): unknown {
    return this.discovery?.failure
  }

  serverFor(key: string): Server {
    if (!this.#locate) throw this.#noServers()
    return this.#byAddress.get(this.#locate(key)) as Server
  }

  ready(): Promise<void> {
    return new Promise((resolve, reject) => this.whenReady(() => resolve(), reject))
  }

  async report({ address }: PinnedServer): Promise<Report> {
    const entry = this.#entries.find((each) => each.address === address)
    if (!entry || this.#closed) throw closed()
    // twemproxy hangs up on `stats`, which must not cost the commands in flight. So text asks on a connection of its own.
    const listed = this.#byAddress.get(address) as Server
    const { protocol } = listed.pool
    const isAside = protocol !== 'binary'
    const once = { ...this.#settings, protocol, retries: 0, pool: { ...this.#settings.pool, min: 0 } }
    const server = isAside ? new Server(entry, once, this.#clock, this.tally) : listed
    const answers = Promise.all(
      ['', 'settings'].map((wireKey) => server.run<Report['stats']>('stats', { wireKey, patient: true })),
    )
    if (isAside) this.#dismiss(server)
    const [stats = {}, settings = {}] = await answers
    return { stats, settings }
  }

  send(command: Command, key: string): void {
    if (this.#locate) {
      this.serverFor(key).submit(command)
      return
    }
    const proceed = (deadline: number): void => {
      command.deadline = deadline
      this.send(command, key)
    }
    this.whenReady(proceed, (error) => command.reject(error))
  }

  /** Calls `proceed` as soon as there are servers, in the order of arrival, with any deadline that the wait began. */
  whenReady(proceed: Waiter['proceed'], reject: Waiter['reject']): void {
    const { timeout, maxBacklog } = this.#settings
    if (this.#closed) reject(closed())
    else if (this.#locate) proceed(0)
    else if (this.#waiters.length < maxBacklog) {
      this.#waiters.push({ deadline: this.#clock.watch(this.#watch) + timeout, proceed, reject })
    } else reject(new MemcachedError('BACKLOG', `${maxBacklog} commands are already waiting for discovery`))
  }

  setServers(entries: ServerEntry[]): void {
    if (this.#closed) throw closed()
    if (isDeepStrictEqual(entries, this.#entries)) return
    this.#locate = locator(this.#settings.selector, entries)
    const next = new Map<string, Server>()
    for (const entry of entries) if (!next.has(entry.address)) next.set(entry.address, this.#keptOrNew(entry))
    for (const server of this.servers) if (next.get(server.address) !== server) this.#dismiss(server)
    this.#entries = entries
    this.#byAddress = next
    this.servers = [...next.values()]
    for (const { proceed, reject, deadline } of this.#waiters.remove()) {
      try {
        proceed(deadline)
      } catch (error) {
        reject(error)
      }
    }
  }

  async close(): Promise<void> {
    if (!this.#closed) {
      for (const { reject } of this.#waiters.remove()) reject(closed())
      this.#clock.forget(this.#watch)
      const ending = this.servers.map((server) => server.end('CLOSED', 'the client is closed'))
      this.#closed = Promise.all([...ending, ...this.#leaving, this.discovery?.close()])
    }
    await this.#closed
  }

  #keptOrNew(entry: ServerEntry): Server {
    const kept = this.#byAddress.get(entry.address)
    if (!kept) return new Server(entry, this.#settings, this.#clock, this.tally)
    kept.pool.useCredentials(entry.credentials)
    return kept
  }

  #dismiss(server: Server): void {
    const left: Promise<unknown> = server
      .end('NO_SERVERS', 'it is no longer on the server list')
      .then(() => this.#leaving.delete(left))
    this.#leaving.add(left)
  }

  readonly #watch = (now: number): boolean => {
    const overdue = this.#waiters.remove(({ deadline }) => deadline <= now)
    const error = overdue.length > 0 && this.#noServers()
    for (const { reject } of overdue) reject(error)
    return this.#waiters.length > 0
  }

  #noServers(): MemcachedError {
    const cause = this.discoveryFailure
    const why = cause instanceof Error ? ` (${cause.message})` : ''
    return new MemcachedError('NO_SERVERS', `Discovery has found no servers yet${why}`, { cause })
  }
}

function closed(): MemcachedError {
  return new MemcachedError('CLOSED', 'The client is closed')
}
