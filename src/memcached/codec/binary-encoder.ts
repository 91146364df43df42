import type { Command, Verb } from '../command'
import { Header } from '../memjs'
import type { Encoder } from './codec'
import type { Outbox } from './outbox'

export const HEADER_BYTES = 24
export const OPCODE_OFFSET = 1
export const KEY_LENGTH_OFFSET = 2
export const EXTRAS_LENGTH_OFFSET = 4
export const BODY_LENGTH_OFFSET = 8
export const OPAQUE_OFFSET = 12
export const CAS_OFFSET = 16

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

/** memcached sends what replies it has at each miss or error, with a system call. A quiet miss spares it and us that. */
export const QUIET_GET = 0x09

/**
 * Requests are numbered from here. These bytes are a line end, so a server that speaks only text objects to the first
 * request at once, where it would wait for the rest of the line.
 */
export const FIRST_SEQUENCE = 0x0d0a

const REQUEST_MAGIC = 0x80
/** As a counter's expiry, this says not to create a missing one. */
const DO_NOT_CREATE = 0xffffffff

const EXTRAS_BYTES: Readonly<Partial<Record<Verb, number>>> = {
  set: 8,
  add: 8,
  replace: 8,
  cas: 8,
  incr: 20,
  decr: 20,
  touch: 4,
  flush: 4,
}

/** memjs frames each verb once. Only the first eight bytes say anything of it, and the rest is filled in per request. */
const FRAMES = new Map(
  Object.entries(OPCODES).map(([verb, opcode]) => {
    const extrasLength = EXTRAS_BYTES[verb as Verb] ?? 0
    const header = Header.toBuffer({ magic: REQUEST_MAGIC, opcode, keyLength: 0, extrasLength, totalBodyLength: 0 })
    return [verb, { first: header.readInt32BE(0), second: header.readInt32BE(4), extrasLength }]
  }),
)

/** Numbers its requests, in the header field that the server echoes. */
export class BinaryEncoder implements Encoder {
  #sequence = FIRST_SEQUENCE

  encode(command: Command, outbox: Outbox): void {
    const { verb, value } = command
    const key = verb === 'auth' ? 'PLAIN' : command.wireKey
    const { first, second, extrasLength } = FRAMES.get(verb) as Record<'first' | 'second' | 'extrasLength', number>
    const at = outbox.reserve(HEADER_BYTES + extrasLength)
    const { slab, view } = outbox
    view.setInt32(at, first)
    view.setInt32(at + 4, second)
    if (command.isQuiet) slab[at + OPCODE_OFFSET] = QUIET_GET
    view.setUint16(at + KEY_LENGTH_OFFSET, key.length)
    view.setUint32(at + BODY_LENGTH_OFFSET, extrasLength + key.length + value.length)
    view.setUint32(at + OPAQUE_OFFSET, this.#sequence)
    this.#sequence = (this.#sequence + 1) >>> 0
    if (verb === 'cas') view.setBigUint64(at + CAS_OFFSET, command.operand)
    else view.setFloat64(at + CAS_OFFSET, 0)
    if (extrasLength > 0) writeExtras(command, view, at + HEADER_BYTES)
    outbox.latin1(key)
    if (value.length > 0) outbox.bytes(value)
  }
}

function writeExtras({ verb, flags, expiry, operand, initial }: Command, view: DataView, at: number): void {
  if (verb === 'incr' || verb === 'decr') {
    view.setBigUint64(at, operand)
    view.setBigUint64(at + 8, initial ?? 0n)
    view.setUint32(at + 16, initial === undefined ? DO_NOT_CREATE : expiry)
  } else if (verb === 'touch' || verb === 'flush') view.setUint32(at, expiry)
  else {
    view.setUint32(at, flags)
    view.setUint32(at + 4, expiry)
  }
}
