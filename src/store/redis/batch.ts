import { randomBytes } from 'node:crypto'
import { type Operation, StoreError, type Verb } from '../operation'
import { HEADER_BYTES, itemIn, RUN_BYTES } from './item'

/** Redis does nothing else while a script runs, so a large trip is made in several calls. */
const MOST_OPERATIONS = 1000
/** A call shows no progress until it is answered. So on a slow link, it and its reply each stop at about this size. */
export const MOST_BYTES = 256_000
/** The size of a reply is not known ahead, so a single `MGET` asks for few keys. */
export const KEYS_PER_MGET = 4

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
const NO_ROOM = -1

/** The writer names each token. A counter on the server would repeat itself after a restart or a failover. */
let lastToken = randomBytes(8).readBigUInt64BE() >> 1n

const hidden = (): string => '[hidden]'

/** As many operations, from `first` on, as go into one call. */
export class Batch {
  readonly operations: Operation[] = []
  /** A letter for each operation. */
  readonly verbs: string
  private readonly bytes: number
  /** The token that each operation writes with, by its index. */
  private readonly tokens: bigint[] = []

  constructor(all: readonly Operation[], first: number) {
    const end = Math.min(all.length, first + MOST_OPERATIONS)
    let verbs = ''
    let bytes = PREAMBLE_BYTES
    for (let index = first; index < end; index++) {
      const operation = all[index] as Operation
      if (hasFields(operation)) {
        if (bytes >= MOST_BYTES) break
        bytes += FIELD_BYTES + contentOf(operation).length
      }
      this.operations.push(operation)
      verbs += LETTERS[operation.verb]
    }
    this.verbs = verbs
    this.bytes = bytes
  }

  get onlyReads(): boolean {
    return !/[^g]/.test(this.verbs)
  }

  /** Whether running it twice could do harm. */
  get needsReceipt(): boolean {
    return /[^gdt]/.test(this.verbs)
  }

  /** The script's payload. `number` is for the receipt, and 0 for none. */
  pack(number: number): Buffer {
    const payload = Buffer.allocUnsafe(this.bytes)
    // Tracers record a script's arguments as text, and this one holds cached values.
    payload.toString = hidden
    let at = payload.writeDoubleBE(number, payload.writeUInt8(1))
    for (const operation of this.operations) {
      this.tokens.push(hasFields(operation) ? ++lastToken : 0n)
      if (!hasFields(operation)) continue
      const content = contentOf(operation)
      at = payload.writeUInt32BE(operation.seconds, at)
      at = payload.writeBigUInt64BE(operation.operand ?? 0n, at)
      at = payload.writeUInt32BE(HEADER_BYTES - RUN_BYTES + content.length, at)
      at = payload.writeBigUInt64BE(lastToken, at)
      at = payload.writeUInt32BE(operation.flags, at)
      at += content.copy(payload, at)
    }
    return payload
  }

  /** `results` may be for the first operations only. Returns how many it has settled. */
  settle(results: readonly unknown[], run: string): number {
    if (results.length === 0 || results.length > this.operations.length) throw new Error('The reply makes no sense')
    results.forEach((result, index) => {
      const operation = this.operations[index] as Operation
      if (operation.verb === 'get') operation.succeed(itemIn(result, run))
      else if (operation.verb === 'increment') operation.succeed(countIn(result))
      // A client may be set to give numbers as strings.
      else if (Number(result) !== NO_ROOM) operation.succeed(Number(result) === 1, this.tokens[index])
      else operation.fail(new StoreError('refused', new Error('Redis is at maxmemory, and has nothing it may evict')))
    })
    return results.length
  }
}

/**
 * Makes the script ignore a payload. Clients queue a command while they are offline, send it again after a reconnect,
 * and have no common way to take it back. But they all hold on to this very buffer.
 */
export function withdraw(payload: Buffer): void {
  payload[0] = 0
}

function hasFields({ verb }: Operation): boolean {
  return verb !== 'get' && verb !== 'delete'
}

function contentOf({ verb, value, operand }: Operation): Buffer {
  return verb === 'increment' && operand !== undefined ? Buffer.from(String(operand), 'latin1') : value
}

function countIn(result: unknown): bigint | undefined {
  return Buffer.isBuffer(result) ? BigInt(result.toString('latin1')) : undefined
}
