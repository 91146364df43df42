import type { Command, Verb } from '../command'
import {
  BODY_LENGTH_OFFSET,
  CAS_OFFSET,
  EXTRAS_LENGTH_OFFSET,
  FIRST_SEQUENCE,
  HEADER_BYTES,
  KEY_LENGTH_OFFSET,
  OPAQUE_OFFSET,
  OPCODE_OFFSET,
  OPCODES,
  QUIET_GET,
} from './binary-encoder'
import {
  BrokenStream,
  type Decoder,
  mismatch,
  NOT_A_COUNTER,
  OVER_ITEM_LIMIT,
  oldestOf,
  type Unanswered,
  unauthenticated,
} from './codec'
import { ValueReader } from './value-reader'

const REPLY_MAGIC = 0x81
const DATA_TYPE_OFFSET = 5
const STATUS_OFFSET = 6
const FLAGS_BYTES = 4
/** No reply but an item comes near this. */
const MAX_MESSAGE_BYTES = 8192

const OK = 0x00
const NOT_FOUND = 0x01
const EXISTS = 0x02
const TOO_LARGE = 0x03
const NOT_STORED = 0x05
const NOT_NUMERIC = 0x06
const AUTH_FAILED = 0x20
const UNKNOWN_COMMAND = 0x81

/** The statuses that are an answer and not a failure, and what each command makes of them. */
const RESULTS: Readonly<Partial<Record<Verb, Record<number, unknown>>>> = {
  get: { [NOT_FOUND]: undefined },
  set: { [OK]: true, [NOT_STORED]: false },
  add: { [OK]: true, [EXISTS]: false, [NOT_STORED]: false },
  replace: { [OK]: true, [NOT_FOUND]: false, [NOT_STORED]: false },
  append: { [OK]: true, [NOT_FOUND]: false, [NOT_STORED]: false },
  prepend: { [OK]: true, [NOT_FOUND]: false, [NOT_STORED]: false },
  cas: { [OK]: 'stored', [EXISTS]: 'changed', [NOT_FOUND]: 'missing' },
  delete: { [OK]: true, [NOT_FOUND]: false },
  touch: { [OK]: true, [NOT_FOUND]: false },
  incr: { [NOT_FOUND]: undefined, [NOT_STORED]: undefined },
  decr: { [NOT_FOUND]: undefined, [NOT_STORED]: undefined },
  flush: { [OK]: undefined },
  version: { [OK]: undefined },
  auth: { [OK]: undefined },
}

export class BinaryDecoder implements Decoder {
  readonly #unanswered: Unanswered
  /** A reply's header, and after it an item's flags. */
  readonly #head = Buffer.alloc(HEADER_BYTES + FLAGS_BYTES)
  readonly #headView = new DataView(this.#head.buffer, this.#head.byteOffset)
  readonly #body = new ValueReader()
  #headFilled = 0
  #headLength = HEADER_BYTES
  /** Whom the reply being read answers, once its header has been checked. */
  #command: Command | undefined
  #status = OK
  #keyLength = 0
  #sequence = FIRST_SEQUENCE
  #stats: [name: string, value: string][] = []

  constructor(unanswered: Unanswered) {
    this.#unanswered = unanswered
  }

  decode(chunk: Buffer, end: number): void {
    let at = 0
    while (at < end) {
      if (!this.#command) {
        // Checked at once, because a line of text may be too short ever to fill a header.
        if (this.#headFilled === 0 && chunk[at] !== REPLY_MAGIC) {
          throw new BrokenStream('its reply is not in the binary protocol')
        }
        at = this.#readHead(chunk, at, end)
        if (this.#headFilled < HEADER_BYTES) return
        this.#command = this.#begin()
      }
      at = this.#body.read(chunk, this.#readHead(chunk, at, end), end)
      if (this.#headFilled < this.#headLength || !this.#body.done) return
      // What follows is the only witness that the reply was as long as it said.
      if (at < end && chunk[at] !== REPLY_MAGIC) throw mismatch(this.#command)
      this.#finish(this.#command)
      this.#command = undefined
      this.#headFilled = 0
      this.#headLength = HEADER_BYTES
    }
  }

  #readHead(chunk: Buffer, start: number, end: number): number {
    const head = this.#head
    const stop = Math.min(end, start + this.#headLength - this.#headFilled)
    let filled = this.#headFilled
    for (let at = start; at < stop; at++) head[filled++] = chunk[at] as number
    this.#headFilled = filled
    return stop
  }

  #begin(): Command {
    const view = this.#headView
    const skipped = (view.getUint32(OPAQUE_OFFSET) - this.#sequence) >>> 0
    const command = this.#commandAfter(skipped)
    const { verb } = command
    const status = view.getUint16(STATUS_OFFSET)
    const keyLength = view.getUint16(KEY_LENGTH_OFFSET)
    const extrasLength = view.getUint8(EXTRAS_LENGTH_OFFSET)
    const isItem = verb === 'get' && status === OK
    const length = view.getUint32(BODY_LENGTH_OFFSET) - extrasLength
    const valid =
      view.getUint8(OPCODE_OFFSET) === (command.isQuiet ? QUIET_GET : OPCODES[verb]) &&
      view.getUint8(DATA_TYPE_OFFSET) === 0 &&
      (isItem ? extrasLength === FLAGS_BYTES : extrasLength === 0 || extrasLength === FLAGS_BYTES) &&
      (keyLength === 0 || verb === 'stats') &&
      length >= keyLength &&
      (isItem || length <= MAX_MESSAGE_BYTES)
    if (!valid) throw mismatch(command)
    for (let missed = 0; missed < skipped; missed++) this.#unanswered.resolve(undefined)
    this.#sequence = (this.#sequence + skipped) >>> 0
    this.#status = status
    this.#keyLength = keyLength
    this.#headLength = HEADER_BYTES + extrasLength
    this.#body.begin(length, isItem ? command : undefined)
    return command
  }

  /** Only quiet gets may go without a reply. */
  #commandAfter(skipped: number): Command {
    let command = oldestOf(this.#unanswered)
    for (let ahead = 1; ahead <= skipped; ahead++) {
      const next = this.#unanswered.oldest(ahead)
      if (!command.isQuiet || !next) throw mismatch(command)
      command = next
    }
    return command
  }

  #finish(command: Command): void {
    const { verb } = command
    if (this.#status !== OK) {
      this.#settleByStatus(command)
    } else if (verb === 'get') {
      const view = this.#headView
      this.#body.deliver(this.#unanswered, view.getUint32(HEADER_BYTES), view.getBigUint64(CAS_OFFSET))
    } else if (verb === 'incr' || verb === 'decr') {
      const body = this.#body.take()
      if (body.length !== 8) throw mismatch(command)
      this.#unanswered.resolve(body.readBigUInt64BE())
    } else if (verb !== 'stats') {
      if (verb === 'add' || verb === 'cas') command.storedCas = this.#headView.getBigUint64(CAS_OFFSET)
      this.#settleByStatus(command)
    } else if (this.#keyLength > 0) {
      // One packet per statistic, all with the request's number, until one without a name.
      const body = this.#body.take()
      this.#stats.push([body.toString('utf8', 0, this.#keyLength), body.toString('utf8', this.#keyLength)])
      return
    } else {
      this.#unanswered.resolve(Object.fromEntries(this.#stats.splice(0)))
    }
    this.#sequence = (this.#sequence + 1) >>> 0
  }

  #settleByStatus(command: Command): void {
    const status = this.#status
    const message = this.#body.take()
    const results = RESULTS[command.verb]
    if (results && status in results) this.#unanswered.resolve(results[status])
    else if (command.verb === 'auth' && status === UNKNOWN_COMMAND) throw new BrokenStream('it has no SASL', 'AUTH')
    else if (command.verb === 'auth' || status === AUTH_FAILED) throw unauthenticated(command)
    else if (status === TOO_LARGE) this.#unanswered.reject('TOO_LARGE', OVER_ITEM_LIMIT)
    else if (status === NOT_NUMERIC) this.#unanswered.reject('NOT_NUMERIC', NOT_A_COUNTER)
    else this.#unanswered.reject('SERVER', `${message.toString('utf8', 0, 200)} (status 0x${status.toString(16)})`)
  }
}
