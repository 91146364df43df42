export type StorageVerb = 'set' | 'add' | 'replace' | 'append' | 'prepend' | 'cas'
export type CounterVerb = 'incr' | 'decr'
export type ServerVerb = 'flush' | 'version' | 'stats' | 'config'
export type Verb = StorageVerb | CounterVerb | ServerVerb | 'get' | 'delete' | 'touch' | 'auth'

export interface Item {
  /** Yours to keep and to change: the client never reuses these bytes. */
  value: Buffer
  flags: number
  /** Pass it to `cas()` to write only if the item is still this one. */
  cas: bigint
}

/** The largest item limit that memcached can be started with. */
export const MAX_VALUE_BYTES = 2 ** 30

export const NO_BYTES: Buffer = Buffer.alloc(0)

// biome-ignore lint/suspicious/noExplicitAny: the verb decides the result's type, and the caller knows its verb
type OnResult = (result: any) => void
type OnError = (error: unknown) => void

/** One request and its caller, in the terms that both protocols share. */
export class Command {
  /** The key's UTF-8 bytes, one to a character. */
  wireKey = ''
  value: Buffer = NO_BYTES
  flags = 0
  /** As memcached reads it: seconds, a date, or 0 for never. */
  expiry = 0
  /** The token of a `cas`, or the step of a counter. */
  operand = 0n
  /** The cas of the item that an `add` or `cas` has stored. Only the binary protocol tells it. */
  storedCas: bigint | undefined = undefined
  /** Where a missing counter starts. The result is then undefined only if another client started it meanwhile. */
  initial: bigint | undefined = undefined
  /** Where a `get` puts the value, in place of a new Buffer. */
  target: Buffer | undefined = undefined
  /** Its value is soon copied or let go, so it may share a large block of memory with others. */
  isShortLived = false
  /** A `get` whose caller waits for the commands behind it too, on a server that is known to be memcached. */
  mayBeQuiet = false
  /** It was sent so that a miss gets no reply. The reply to a later command then shows that it missed. */
  isQuiet = false
  /** On the client's `DeadlineClock`; 0 until the command is first queued. */
  deadline = 0
  retries = 0
  /** It may outlast its deadline while the connection is hard at work on what came before it. */
  patient = false
  /** It has waited for a busy connection, and is not overdue before this. */
  excusedUntil = 0
  /** If a connection that used to answer is lost or silent, it is sent once more, with a new deadline. */
  secondChance = false
  /** Nobody waits for its reply, though it keeps its place on the connection. */
  abandoned = false
  /** What it took on the wire. */
  sentBytes = 0
  readonly verb: Verb
  private readonly onResult: OnResult
  private readonly onError: OnError
  /** It runs out of time, and then its reply comes or its connection is lost. A caller who counts answers must get one. */
  private isSettled = false

  constructor(verb: Verb, onResult: OnResult, onError: OnError) {
    this.verb = verb
    this.onResult = onResult
    this.onError = onError
  }

  resolve(result: unknown): void {
    if (this.isSettled) return
    this.isSettled = true
    this.onResult(result)
  }

  reject(error: unknown): void {
    if (this.isSettled) return
    this.isSettled = true
    this.onError(error)
  }

  abandon(error: unknown): void {
    this.abandoned = true
    // The caller may now put its buffer to another use.
    this.target &&= NO_BYTES
    this.reject(error)
  }

  /** `grace` is how much longer a patient command may take now. */
  isOverdue(now: number, grace: number): boolean {
    return this.deadline + (this.patient ? grace : 0) <= now && this.excusedUntil <= now
  }

  get writes(): boolean {
    const { verb } = this
    return verb !== 'get' && verb !== 'version' && verb !== 'stats' && verb !== 'config'
  }

  /** Whether running it twice leaves the server as running it once does. */
  get repeatable(): boolean {
    return !this.writes || this.verb === 'set' || this.verb === 'delete' || this.verb === 'touch'
  }
}
