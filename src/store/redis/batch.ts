import { randomBytes } from 'node:crypto'
import { type Item, type Operation, StoreError, type Verb } from '../operation'

/** Redis does nothing else while a script runs, so a large trip is made in several calls. */
const MOST_OPERATIONS = 1000
const MOST_BYTES = 2_000_000

const LETTERS: Record<Verb, string> = {
  get: 'g',
  set: 's',
  add: 'a',
  append: 'p',
  cas: 'c',
  delete: 'd',
  touch: 't',
  increment: 'i',
}

/** Whether the call is still wanted, and its number. */
const PREAMBLE_BYTES = 9
/** The expiry, the token expected, the length of the rest, the new token and the flags. */
const FIELD_BYTES = 28
const [TOKEN_AT, FLAGS_AT, VALUE_AT] = [8, 16, 20]
const NO_ROOM = -1

/** The writer names each token. A counter on the server would repeat itself after a restart or a failover. */
let lastToken = randomBytes(8).readBigUInt64BE() >> 1n

/** As many operations, from `first` on, as go into one call of the script. */
export class Batch {
  readonly operations: Operation[] = []
  readonly verbs: string
  /** Whether running it twice could do harm. */
  readonly writes: boolean
  private readonly bytes: number
  /** The token that each operation writes with, by its index. */
  private readonly tokens: bigint[] = []

  constructor(all: readonly Operation[], first: number) {
    const end = Math.min(all.length, first + MOST_OPERATIONS)
    let verbs = ''
    let bytes = PREAMBLE_BYTES
    for (let index = first; index < end && bytes < MOST_BYTES; index++) {
      const operation = all[index] as Operation
      this.operations.push(operation)
      verbs += LETTERS[operation.verb]
      if (hasFields(operation)) bytes += FIELD_BYTES + contentOf(operation).length
    }
    this.verbs = verbs
    this.writes = /[^gdt]/.test(verbs)
    this.bytes = bytes
  }

  /** `number` is for the receipt, and 0 for none. */
  pack(number: number): Buffer {
    const payload = Buffer.allocUnsafe(this.bytes)
    let at = payload.writeDoubleBE(number, payload.writeUInt8(1))
    for (const operation of this.operations) {
      this.tokens.push(hasFields(operation) ? ++lastToken : 0n)
      if (!hasFields(operation)) continue
      const content = contentOf(operation)
      at = payload.writeUInt32BE(operation.seconds, at)
      at = payload.writeBigUInt64BE(operation.operand ?? 0n, at)
      at = payload.writeUInt32BE(VALUE_AT - TOKEN_AT + content.length, at)
      at = payload.writeBigUInt64BE(lastToken, at)
      at = payload.writeUInt32BE(operation.flags, at)
      at += content.copy(payload, at)
    }
    return payload
  }

  /** `results` may be for the first operations only. */
  settle(results: readonly unknown[]): void {
    results.forEach((result, index) => {
      const operation = this.operations[index] as Operation
      const bytes = Buffer.isBuffer(result) ? result : undefined
      if (operation.verb === 'get') operation.succeed(bytes && itemIn(bytes))
      else if (operation.verb === 'increment') operation.succeed(bytes && BigInt(bytes.toString('latin1')))
      // A client may be set to give numbers as strings.
      else if (Number(result) !== NO_ROOM) operation.succeed(Number(result) === 1, this.tokens[index])
      else operation.fail(new StoreError('refused', new Error('Redis is at maxmemory, and has nothing it may evict')))
    })
  }
}

/**
 * Makes the script ignore a payload. Clients queue a command while they are offline, send it again after a reconnect,
 * and have no common way to take it back. But they all hold on to this very buffer.
 */
export function withdraw(payload: Buffer): void {
  payload[0] = 0
}

export function isWithdrawn(payload: Buffer): boolean {
  return payload[0] === 0
}

function hasFields({ verb }: Operation): boolean {
  return verb !== 'get' && verb !== 'delete'
}

function contentOf({ verb, value, operand }: Operation): Buffer {
  return verb === 'increment' && operand !== undefined ? Buffer.from(String(operand), 'latin1') : value
}

function itemIn(bytes: Buffer): Item {
  return { value: bytes.subarray(VALUE_AT), cas: bytes.readBigUInt64BE(TOKEN_AT), flags: bytes.readUInt32BE(FLAGS_AT) }
}
