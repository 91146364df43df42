import { type Command, NO_BYTES, type Verb } from '../command'
import { Header, Utils } from '../memjs'
import type { Encoder } from './codec'
import type { Outbox } from './outbox'

export const HEADER_BYTES = 24

/** `config` is left out: discovery always speaks text. */
export const OPCODES: Readonly<Partial<Record<Verb, number>>> = {
  get: 0x00,
  set: 0x01,
  add: 0x02,
  replace: 0x03,
  // Not as a `set`: memcached deletes the item when it has no room for a `set`, whoever's the item is by then.
  cas: 0x03,
  delete: 0x04,
  incr: 0x05,
  decr: 0x06,
  flush: 0x08,
  version: 0x0b,
  append: 0x0e,
  prepend: 0x0f,
  stats: 0x10,
  touch: 0x1c,
  auth: 0x21,
}

const REQUEST_MAGIC = 0x80
const OPAQUE_OFFSET = 12
/** As a counter's expiry, this says not to create a missing one. */
const DO_NOT_CREATE = 0xffffffff

/** By key length. Gets of one length differ only in their number, so memjs frames each length once. */
const getHeaders: Buffer[] = []

/** Numbers its requests from 0, in the header field that the server echoes. */
export class BinaryEncoder implements Encoder {
  #sequence = 0

  encode(command: Command, outbox: Outbox): void {
    const key = command.verb === 'auth' ? 'PLAIN' : command.wireKey
    if (command.verb === 'get') {
      getHeaders[key.length] ??= header(command, key, NO_BYTES)
      this.#begin(getHeaders[key.length] as Buffer, outbox)
      outbox.latin1(key)
      return
    }
    const extras = extrasOf(command)
    this.#begin(header(command, key, extras), outbox)
    outbox.bytes(extras)
    outbox.latin1(key)
    outbox.bytes(command.value)
  }

  #begin(header: Buffer, outbox: Outbox): void {
    const offset = outbox.reserve(HEADER_BYTES)
    outbox.slab.set(header, offset)
    outbox.slab.writeUInt32BE(this.#sequence, offset + OPAQUE_OFFSET)
    this.#sequence = (this.#sequence + 1) >>> 0
  }
}

function header(command: Command, key: string, extras: Buffer): Buffer {
  const cas = Buffer.allocUnsafe(8)
  cas.writeBigUInt64BE(command.verb === 'cas' ? command.operand : 0n)
  return Header.toBuffer({
    magic: REQUEST_MAGIC,
    opcode: OPCODES[command.verb],
    keyLength: key.length,
    extrasLength: extras.length,
    totalBodyLength: extras.length + key.length + command.value.length,
    cas,
  })
}

function extrasOf({ verb, flags, expiry, operand, initial }: Command): Buffer {
  switch (verb) {
    case 'set':
    case 'add':
    case 'replace':
    case 'cas': {
      const extras = Buffer.allocUnsafe(8)
      extras.writeUInt32BE(flags, 0)
      extras.writeUInt32BE(expiry, 4)
      return extras
    }
    case 'incr':
    case 'decr': {
      // memjs has a helper for these, but it drops the upper 32 bits.
      const extras = Buffer.allocUnsafe(20)
      extras.writeBigUInt64BE(operand, 0)
      extras.writeBigUInt64BE(initial ?? 0n, 8)
      extras.writeUInt32BE(initial === undefined ? DO_NOT_CREATE : expiry, 16)
      return extras
    }
    case 'touch':
    case 'flush':
      return Utils.makeExpiration(expiry)
    default:
      return NO_BYTES
  }
}
