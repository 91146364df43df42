import { real } from '../base/runtime'
import { backoff } from './backoff'
import type { ProtocolName } from './codec/protocols'
import type { Command } from './command'
import type { Connection } from './connection'
import type { MemcachedError } from './errors'
import type { Settings } from './options'
import { PooledConnection, type Tally } from './pooled-connection'
import type { Endpoint } from './server-list'

/** Commands wait for another connection after this many were of no use, and fail at once after more. */
const WASTED_BEFORE_REFUSAL = 2

interface PoolOwner {
  /** Has `failOverdue` called for as long as the pool is `active`. Returns the time on the clock that it uses. */
  watch(): number
  /** What `acquire` gives, or `load`, may have changed. */
  onChange(): void
  /** The commands that wait have lost so many milliseconds to a round trip of the pool's own. */
  onHeldUp(milliseconds: number): void
  /** `hadAnswered`: the connection used to work. */
  onLost(error: MemcachedError, unanswered: Command[], hadAnswered: boolean): void
}

/** The connections to one server. */
export class Pool {
  /** Replaced, never changed, so that a loop over it survives a connection closing. */
  members: readonly PooledConnection[] = []
  /** Undefined while it is neither given nor found. What was found is forgotten when a connection is lost. */
  protocol: ProtocolName | undefined
  /** Rises whenever the server may have restarted unseen, or its address may have come to name another. */
  breaks = 0
  /** A host that reboots ends no connection, so each new one may lead to a later server than the others do. */
  openings = 0
  /** What ended the last connection that was lost. */
  lastLoss: MemcachedError | undefined
  readonly #settings: Settings
  readonly #tally: Tally
  readonly #owner: PoolOwner
  readonly #releasing = new Set<Promise<unknown>>()
  readonly #upkeepTimer: NodeJS.Timeout
  #endpoint: Endpoint
  #hasSpokenBinary = false
  #failures = 0
  #retryAt = 0
  #refusal: MemcachedError | undefined

  constructor(endpoint: Endpoint, settings: Settings, tally: Tally, owner: PoolOwner) {
    this.#endpoint = endpoint
    this.#settings = settings
    this.protocol = settings.protocol
    this.#tally = tally
    this.#owner = owner
    const { maxLifetime, maxIdle, healthCheck } = settings.pool
    const period = Math.min(maxLifetime, maxIdle, healthCheck, 5000) / 10
    this.#upkeepTimer = real.setInterval(() => this.#upkeep(), Math.max(period, 5)).unref()
    this.#upkeep()
  }

  /** Commands in flight. */
  get load(): number {
    let load = 0
    for (const { connection } of this.members) load += connection.load
    return load
  }

  /** Why the last attempt to connect failed, while there is no connection and it is too early for another. */
  get refusal(): MemcachedError | undefined {
    return this.members.length === 0 ? this.#refusal : undefined
  }

  /** How long past its deadline a patient command may wait for a connection. */
  get grace(): number {
    return Math.max(0, ...this.members.map(({ connection }) => connection.pace.grace))
  }

  get active(): boolean {
    return this.members.some(({ state, connection }) => state === 'opening' || connection.load > 0)
  }

  /** The connection for the next commands. With none, one is opened if that is allowed, and `onChange` follows. */
  acquire(): Connection | undefined {
    let best: PooledConnection | undefined
    for (const member of this.members) {
      // Only one socket keeps order: a command that took another could overtake a write given before it.
      if (member.connection.writes > 0 && member.wasOpen) return member.usable ? member.connection : undefined
      if (member.usable && (!best || member.connection.load < best.connection.load)) best = member
    }
    if (best?.state !== 'idle' && !this.members.some(({ state }) => state === 'opening')) this.#open()
    if (!best) return undefined
    return best.acquire() ? best.connection : this.acquire()
  }

  /** For connections opened from now on. */
  useCredentials(credentials: Endpoint['credentials']): void {
    this.#endpoint = { ...this.#endpoint, credentials }
  }

  failOverdue(now: number): void {
    for (const member of this.members) member.failOverdue(now)
  }

  /** Replaces every connection as it drains. */
  retireAll(): void {
    for (const member of this.members) member.retire()
  }

  /** As `retireAll`, and forgets past failures. */
  reset(): void {
    this.retireAll()
    this.#failures = this.#retryAt = 0
    this.#refusal = undefined
  }

  async close(): Promise<void> {
    real.clearInterval(this.#upkeepTimer)
    for (const { connection } of this.members) connection.close('CLOSED', 'the client is closed')
    await Promise.all(this.#releasing)
  }

  #open(): boolean {
    if (this.members.length >= this.#settings.pool.max || real.uptime() < this.#retryAt) return false
    const member = new PooledConnection(this.#endpoint, this.#settings, this.protocol, this.#tally, {
      onOpen: () => {
        this.openings++
      },
      onGreeted: (took) => this.#owner.onHeldUp(took),
      onChange: () => {
        if (member.isTrial) {
          this.protocol ??= 'binary'
          this.#hasSpokenBinary = true
        }
        if (member.record === 'served') this.#failures = 0
        this.#owner.onChange()
      },
      onClose: (error, unanswered) => this.#onClose(member, error, unanswered),
    })
    this.members = [...this.members, member]
    this.#refusal = undefined
    void member.open(this.#owner.watch() + this.#settings.connectTimeout)
    return true
  }

  #onClose(member: PooledConnection, error: MemcachedError, unanswered: Command[]): void {
    this.members = this.members.filter((other) => other !== member)
    const released: Promise<unknown> = member.connection.released.then(() => this.#releasing.delete(released))
    this.#releasing.add(released)
    this.#refusal = undefined
    // Silence, too, may be a refusal of binary, but not from a server that has spoken it before.
    const isFrozen = error.code === 'TIMEOUT' && this.#hasSpokenBinary
    if (member.isTrial && member.connection.rebuffed && !isFrozen) {
      this.protocol = 'text'
      this.#owner.onChange()
      return
    }
    if (error.code !== 'CLOSED') {
      this.protocol = this.#settings.protocol
      this.lastLoss = error
    }
    // A restart shows as a broken connection, but only if there is one.
    if (error.code !== 'CLOSED' || !this.members.some(({ wasOpen }) => wasOpen)) this.breaks++
    // One that opens and then ends before its first answer would otherwise be reopened in a tight loop.
    const wasted = member.record === 'tried' || !member.wasOpen
    if (wasted && error.code !== 'CLOSED' && error.code !== 'TIMEOUT') {
      this.#retryAt = real.uptime() + backoff(++this.#failures)
      const patience = member.wasOpen ? Math.max(this.#settings.retries, WASTED_BEFORE_REFUSAL) : 0
      if (this.#failures > patience) this.#refusal = error
    }
    this.#owner.onLost(error, unanswered, member.connection.answers > 0)
  }

  #upkeep(): void {
    const { min, maxIdle, healthCheck } = this.#settings.pool
    const now = real.uptime()
    for (const member of this.members) {
      if (member.retiring || member.state === 'closed') continue
      if (now >= member.retireAt) {
        this.#tally.closedByLifetime++
        member.retire()
      } else if (member.state === 'idle' && member.connection.load === 0) {
        if (now - member.idleSince >= maxIdle && this.members.filter(({ retiring }) => !retiring).length > min) {
          this.#tally.closedByIdleness++
          member.retire()
        } else if (now - Math.max(member.idleSince, member.checkedAt) >= healthCheck) {
          member.checkedAt = now
          this.#owner.watch()
          // Nobody waits for it: if it goes unanswered, the silence closes the connection.
          void member.connection.greet()
        }
      }
    }
    while (this.members.length < min && this.#open());
  }
}
