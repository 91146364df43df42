import { connect, isIP, type OnReadOpts, type Socket } from 'node:net'
import { type ConnectionOptions, connect as connectTls } from 'node:tls'
import { Queue } from '../base/queue'
import { BrokenStream, type Credentials, type Decoder, type Encoder, type Unanswered } from './codec/codec'
import { Outbox } from './codec/outbox'
import { PROTOCOLS, type ProtocolName } from './codec/protocols'
import { Command } from './command'
import { MemcachedError, type MemcachedErrorCode, NotUnderstood } from './errors'
import type { Settings } from './options'
import { Pace } from './pace'
import type { Endpoint } from './server-list'

/** Every read lands in one buffer of this size, so that reading allocates nothing. */
const READ_BYTES = 256 * 1024
/** No more is handed to a socket that holds this much unsent. */
const WRITE_BYTES = 1024 * 1024
/** A long batch of quiet misses on a slow link would look like silence. So many bytes take 33 ms at 1 Mbit/s. */
const MOST_QUIET_BYTES = 4096
const KEEP_ALIVE_MS = 30_000
/** memcached sends this line in any protocol, unasked, and hangs up. */
const AT_ITS_LIMIT = /^ERROR Too many open connections/

interface ConnectionEvents {
  /** Replies were read, or the socket has room again. */
  onProgress(): void
  /** Once, whatever the cause. The `unanswered` commands are now the listener's to settle. */
  onClose(error: MemcachedError, unanswered: Command[]): void
}

/** One socket, with any number of commands in flight on it. */
export class Connection {
  /** How many of the commands in flight change something. */
  writes = 0
  answers = 0
  /** The server met the first request with silence, a hang-up, or a reply in another protocol. */
  rebuffed = false
  readonly protocol: ProtocolName
  readonly pace: Pace
  /** Resolves once a closed connection's socket is gone. */
  released: Promise<unknown> = Promise.resolve()
  readonly #endpoint: Endpoint
  readonly #settings: Settings
  readonly #events: ConnectionEvents
  readonly #inFlight = new Queue<Command>()
  readonly #outbox = new Outbox()
  readonly #encoder: Encoder
  readonly #decoder: Decoder
  #socket: Socket | undefined
  /** The far end has taken the connection, and has yet to send anything that makes sense. */
  #isUnheard = false
  #closed = false
  /** When silence will have lasted a whole `timeout`. An answer clears it, and the next tick sets it again. */
  #giveUpAt: number | undefined

  constructor(endpoint: Endpoint, settings: Settings, protocol: ProtocolName, events: ConnectionEvents) {
    this.protocol = protocol
    this.pace = new Pace(settings.timeout)
    this.#endpoint = endpoint
    this.#settings = settings
    this.#events = events
    const unanswered: Unanswered = {
      oldest: (skipped) => this.#inFlight.peek(skipped),
      resolve: (result) => this.#answered().resolve(result),
      reject: (code, reason) => this.#answered().reject(this.#error(code, reason)),
    }
    this.#encoder = PROTOCOLS[protocol].encoder()
    this.#decoder = PROTOCOLS[protocol].decoder(unanswered)
  }

  get load(): number {
    return this.#inFlight.length
  }

  /** Whether any caller is waiting for a reply. */
  get awaited(): boolean {
    return this.#inFlight.some(({ abandoned }) => !abandoned)
  }

  get congested(): boolean {
    return (this.#socket?.writableLength ?? 0) >= WRITE_BYTES
  }

  /** Resolves once commands may be sent. If that never comes, `onClose` says why. */
  async open(credentials: Credentials | undefined): Promise<void> {
    if (this.#closed) return
    const { tls } = this.#settings
    const buffer = Buffer.allocUnsafeSlow(READ_BYTES)
    const socket = dial(this.#endpoint, tls, { buffer, callback: (length) => this.#read(buffer, length) })
    this.#socket = socket
    this.released = new Promise((resolve) => socket.once('close', resolve))
    socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS)
    socket.on('drain', () => this.#events.onProgress())
    socket.on('error', (error) => this.#onError(error))
    socket.on('end', () => this.#refusedWith('CONNECTION', 'it closed the connection'))
    socket.once('connect', () => {
      this.#isUnheard = true
    })
    await new Promise((resolve) => socket.once(tls ? 'secureConnect' : 'connect', resolve))
    if (!credentials || this.#closed) return
    await new Promise((resolve, reject) => {
      const login = new Command('auth', resolve, reject)
      login.value = Buffer.from(PROTOCOLS[this.protocol].login(credentials))
      this.#sendOne(login)
    })
  }

  /** Resolves at any answer in the connection's protocol, even an error. Silence closes it after `timeout`. */
  greet(): Promise<unknown> {
    return new Promise((resolve) => {
      this.#sendOne(Object.assign(new Command('version', resolve, resolve), { abandoned: true }))
    })
  }

  /** Takes commands from `queue`, as many as the socket has room for, and sends them in one write. */
  send(queue: Queue<Command>, answerBy: number): void {
    this.#giveUpAt ??= answerBy
    if (this.#socket?.writableLength === 0) this.#outbox.reuse()
    let quietBytes = 0
    for (let hasMore = queue.length > 0; hasMore; ) {
      const command = queue.shift() as Command
      hasMore = queue.length > 0 && this.#outbox.size + command.value.length < WRITE_BYTES
      // The last of a write has to be answered: the next may take another connection, or never come.
      command.isQuiet = command.mayBeQuiet && hasMore && quietBytes < MOST_QUIET_BYTES
      this.#encode(command)
      quietBytes = command.isQuiet ? quietBytes + command.sentBytes : 0
    }
    this.#write()
  }

  /**
   * Fails the commands that are overdue, and closes only after a whole `timeout` without an answer. A command may have
   * spent most of its time waiting for this connection: closing on its account would never let a slow one get to work.
   */
  failOverdue(now: number): void {
    this.pace.update(now)
    if (this.load === 0) return
    const { timeout } = this.#settings
    const { grace } = this.pace
    this.#giveUpAt ??= now + timeout
    const isSilent = this.#giveUpAt + grace <= now
    // A delete is sent and lost; an earlier read is answered; the silence is not yet a whole `timeout` at the deadline.
    const awaitsSecondChance = ({ secondChance, deadline }: Command): boolean =>
      secondChance && (isSilent || now < deadline + timeout)
    const overdue = this.#inFlight.filter(
      (command) => command.isOverdue(now, grace) && !command.abandoned && !awaitsSecondChance(command),
    )
    const reason = `no answer within ${timeout} ms`
    const error = overdue.length > 0 && this.#error('TIMEOUT', this.#withHint(reason))
    for (const command of overdue) command.abandon(error)
    if (isSilent) this.#refusedWith('TIMEOUT', reason)
  }

  close(code: MemcachedErrorCode, reason: string, cause?: unknown): void {
    this.#close(this.#error(code, reason, cause))
  }

  /** As `close`, where the server has failed to answer. */
  giveUp(code: MemcachedErrorCode, reason: string, cause?: unknown): void {
    const Failure = this.#isUnheard ? NotUnderstood : MemcachedError
    this.#close(new Failure(code, this.#withHint(reason), { server: this.#endpoint.address, cause }))
  }

  #close(error: MemcachedError): void {
    if (this.#closed) return
    this.#closed = true
    this.#socket?.destroy()
    this.#events.onClose(error, this.#inFlight.remove())
  }

  #refusedWith(code: MemcachedErrorCode, reason: string, cause?: unknown): void {
    this.rebuffed = this.#isUnheard && this.load > 0
    this.giveUp(code, reason, cause)
  }

  #onError(error: NodeJS.ErrnoException): void {
    // When every address of a name refuses, Node's error has a code and no message.
    const reason = error.message.trim() || String(error.code)
    if (error.code === 'ECONNRESET' || error.code === 'EPIPE') this.#refusedWith('CONNECTION', reason, error)
    else this.close('CONNECTION', reason, error)
  }

  #sendOne(command: Command): void {
    this.#encode(command)
    this.#write()
  }

  #encode(command: Command): void {
    const before = this.#outbox.size
    this.#encoder.encode(command, this.#outbox)
    command.sentBytes = this.#outbox.size - before
    this.#inFlight.push(command)
    if (command.writes) this.writes++
  }

  #write(): void {
    const socket = this.#socket as Socket
    const chunks = this.#outbox.take()
    if (chunks.length > 1) socket.cork()
    for (const chunk of chunks) socket.write(chunk)
    if (chunks.length > 1) socket.uncork()
  }

  #read(buffer: Buffer, length: number): boolean {
    if (this.#closed) return false
    const refusal = this.#isUnheard && AT_ITS_LIMIT.exec(buffer.toString('latin1', 0, Math.min(length, 64)))
    if (refusal) {
      this.close('CONNECTION', `it answered "${refusal[0]}"`)
      return false
    }
    this.pace.bytes += length
    try {
      this.#decoder.decode(buffer, length)
    } catch (error) {
      const { message } = error as Error
      if (error instanceof BrokenStream && error.code === 'AUTH') this.close('AUTH', message)
      else this.#refusedWith('PROTOCOL', message)
      return false
    }
    this.#isUnheard = false
    this.#events.onProgress()
    return true
  }

  #answered(): Command {
    const command = this.#inFlight.shift() as Command
    if (command.writes) this.writes--
    this.answers++
    this.pace.bytes += command.sentBytes
    this.#giveUpAt = undefined
    return command
  }

  #error(code: MemcachedErrorCode, reason: string, cause?: unknown): MemcachedError {
    return new MemcachedError(code, reason, { server: this.#endpoint.address, cause })
  }

  /** A server that expects another protocol, or TLS, hangs up or stays silent without saying so. */
  #withHint(reason: string): string {
    return this.#isUnheard ? `${reason} (if it is up, check the options "protocol" and "tls")` : reason
  }
}

function dial({ socket }: Endpoint, tls: ConnectionOptions | undefined, onread: OnReadOpts): Socket {
  const options = { ...socket, onread }
  if (!tls) return connect(options)
  // Node sends no server name unless told to, and services that share an address need it.
  const servername = 'host' in socket && !isIP(socket.host) ? socket.host : undefined
  return connectTls({ servername, ...tls, ...options })
}
