import { real } from '../base/runtime'
import type { ProtocolName } from './codec/protocols'
import type { Command } from './command'
import { Connection } from './connection'
import type { MemcachedError } from './errors'
import { credentialsFrom, type Settings } from './options'
import type { ConnectionInfo, PoolHooks } from './pool-options'
import type { Endpoint } from './server-list'

/** Counts that all pools of a client add to, so that they outlast a server's removal. */
export interface Tally {
  attempts: number
  created: number
  closedByLifetime: number
  closedByIdleness: number
}

export function emptyTally(): Tally {
  return { attempts: 0, created: 0, closedByLifetime: 0, closedByIdleness: 0 }
}

interface Events {
  onOpen(): void
  /** Finding the protocol took so many milliseconds. */
  onGreeted(took: number): void
  onChange(): void
  onClose(error: MemcachedError, unanswered: Command[]): void
}

/** A connection's life in a pool: opening, then idle and busy in turn, until it is retired or lost. */
export class PooledConnection {
  readonly connection: Connection
  state: 'opening' | 'idle' | 'busy' | 'closed' = 'opening'
  /** It takes no more commands, and closes when it has drained. */
  retiring = false
  wasOpen = false
  /** Whether it was ever wanted for commands, and whether it then got an answer. */
  record: 'untried' | 'tried' | 'served' = 'untried'
  /** These three are on `real.uptime()`. */
  retireAt = Infinity
  idleSince = 0
  checkedAt = 0
  /** It tries the binary protocol on a server that may not speak it. */
  readonly isTrial: boolean
  readonly #endpoint: Endpoint
  readonly #settings: Settings
  readonly #tally: Tally
  readonly #events: Events
  readonly #info: ConnectionInfo
  #openBy = 0
  /** While it is opening. */
  #waitsFor: 'hook' | 'server' | 'greeting' = 'hook'
  /** Authentication, or a greeting, takes one. */
  #answersToOpen = 0

  constructor(
    endpoint: Endpoint,
    settings: Settings,
    protocol: ProtocolName | undefined,
    tally: Tally,
    events: Events,
  ) {
    this.isTrial = protocol === undefined
    this.#endpoint = endpoint
    this.#settings = settings
    this.#tally = tally
    this.#events = events
    this.#info = Object.freeze({ id: ++tally.attempts, address: endpoint.address })
    this.connection = new Connection(endpoint, settings, protocol ?? 'binary', {
      onProgress: () => this.#onProgress(),
      onClose: (error, unanswered) => {
        this.state = 'closed'
        // Before the hook, so that commands to be repeated stay ahead of any that it gives.
        events.onClose(error, unanswered)
        if (this.wasOpen) this.#allows('beforeClose')
      },
    })
  }

  get usable(): boolean {
    return (this.state === 'idle' || this.state === 'busy') && !this.retiring && !this.connection.congested
  }

  /** Never rejects: a failure closes the connection. */
  async open(deadline: number): Promise<void> {
    const { pool, credentials } = this.#settings
    this.#openBy = deadline
    try {
      // Hooks may use the client, which may be under construction still.
      await undefined
      const given = (await pool.beforeConnect?.(this.#info)) as Record<string, unknown> | undefined
      const login = credentialsFrom(given?.username, given?.password) ?? this.#endpoint.credentials ?? credentials
      this.#waitsFor = 'server'
      await this.connection.open(login)
      // No command goes first: a server of the text protocol would take the lines of its value for commands.
      if (this.isTrial && !login && this.state === 'opening') {
        this.#waitsFor = 'greeting'
        const began = real.uptime()
        await this.connection.greet()
        if (this.state === 'opening') this.#events.onGreeted(real.uptime() - began)
      }
      this.#waitsFor = 'hook'
      if (this.state === 'opening') await pool.afterConnect?.(this.#info)
    } catch (error) {
      // The message stays out of ours: a hook that fetches credentials may quote them.
      this.connection.close('CONNECTION', 'a connect hook or the TLS options failed; see the cause', error)
    }
    if (this.state !== 'opening') return
    this.state = 'idle'
    this.wasOpen = true
    this.#answersToOpen = this.connection.answers
    this.idleSince = real.uptime()
    const jitter = Number.isFinite(pool.lifetimeJitter) ? Math.random() * pool.lifetimeJitter : 0
    this.retireAt = this.idleSince + pool.maxLifetime + jitter
    this.#tally.created++
    this.#events.onOpen()
    this.#events.onChange()
  }

  /** Whether commands may be sent on it now. */
  acquire(): boolean {
    if (this.state === 'busy') return true
    if (this.record === 'untried') this.record = 'tried'
    if (!this.#allows('beforeAcquire')) this.connection.close('CONNECTION', 'beforeAcquire refused the connection')
    if (!this.usable) return false
    this.state = 'busy'
    return true
  }

  retire(): void {
    this.retiring = true
    if (this.state === 'opening' || this.connection.load === 0) this.connection.close('CLOSED', 'it was retired')
  }

  failOverdue(now: number): void {
    const { connectTimeout } = this.#settings
    if (this.state !== 'opening') this.connection.failOverdue(now)
    else if (this.#waitsFor === 'greeting') {
      // It has the time of a command, and takes none from the hook that follows it.
      this.#openBy = now + connectTimeout
      this.connection.failOverdue(now)
    } else if (this.#openBy <= now) {
      const reason = `not connected within ${connectTimeout} ms`
      if (this.#waitsFor === 'server') this.connection.giveUp('CONNECTION', reason)
      else this.connection.close('CONNECTION', reason)
    }
  }

  #onProgress(): void {
    if (this.state === 'opening') return
    if (this.connection.answers > this.#answersToOpen) this.record = 'served'
    if (this.connection.load === 0) {
      if (this.state === 'busy') this.#release()
      if (this.retiring) this.retire()
    }
    this.#events.onChange()
  }

  #release(): void {
    this.state = 'idle'
    this.idleSince = real.uptime()
    if (!this.#allows('afterRelease')) this.retiring = true
  }

  /** Runs a hook that is not waited for. However it fails, no command does. */
  #allows(name: keyof PoolHooks): boolean {
    try {
      const verdict = this.#settings.pool[name]?.(this.#info)
      if (verdict instanceof Promise) verdict.catch(() => this.retire())
      return verdict !== false
    } catch {
      return false
    }
  }
}
