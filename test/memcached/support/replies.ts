import fc from 'fast-check'
import { FIRST_SEQUENCE, QUIET_GET } from '../../../src/memcached/codec/binary-encoder'
import { BrokenStream } from '../../../src/memcached/codec/codec'
import { PROTOCOLS } from '../../../src/memcached/codec/protocols'
import { Command } from '../../../src/memcached/command'

const uint64 = fc.bigInt({ min: 0n, max: 2n ** 64n - 1n })
const value = fc
  .oneof(fc.uint8Array({ maxLength: 40 }), fc.constant('\r\nEND\r\nVALUE k 0 1 1\r\n'))
  .map((bytes) => Buffer.from(bytes))

function bigEndian(length, number) {
  return Buffer.from(number.toString(16).padStart(2 * length, '0'), 'hex')
}

function packet(opcode, number, { status = 0, extras = Buffer.alloc(0), key = '', body = Buffer.alloc(0), cas = 0n }) {
  const length = extras.length + key.length + body.length
  const lengths = [bigEndian(2, key.length), Buffer.of(extras.length, 0), bigEndian(2, status), bigEndian(4, length)]
  return Buffer.concat([
    Buffer.of(0x81, opcode),
    ...lengths,
    bigEndian(4, FIRST_SEQUENCE + number),
    bigEndian(8, cas),
    extras,
    Buffer.from(key),
    body,
  ])
}

function exchange(verb, outcome, line, opcode, fields) {
  return {
    verb,
    outcome,
    text: () => Buffer.from(`${line}\r\n`, 'latin1'),
    binary: (number) => packet(opcode, number, fields),
  }
}

export function hit({ value, flags, cas }) {
  const line = `VALUE key ${flags} ${value.length} ${cas}\r\n${value.toString('latin1')}\r\nEND`
  return exchange('get', { value, flags, cas }, line, 0x00, { extras: bigEndian(4, flags), body: value, cas })
}

export const hits = fc.record({ value, flags: fc.integer({ min: 0, max: 2 ** 32 - 1 }), cas: uint64 }).map(hit)

const message = Buffer.from('a message')

/** A request's verb, what it should come to, and its reply as each protocol documents it. */
export const exchanges = fc.oneof(
  hits,
  uint64.map((count) => exchange('incr', count, count, 0x05, { body: bigEndian(8, count) })),
  fc.constantFrom(
    exchange('get', undefined, 'END', 0x00, { status: 1, body: message }),
    exchange('set', true, 'STORED', 0x01, {}),
    exchange('set', 'TOO_LARGE', 'SERVER_ERROR object too large for cache', 0x01, { status: 3, body: message }),
    exchange('add', false, 'NOT_STORED', 0x02, { status: 2, body: message }),
    exchange('add', 'SERVER', 'SERVER_ERROR out of memory storing object', 0x02, { status: 0x82, body: message }),
    exchange('cas', 'changed', 'EXISTS', 0x03, { status: 2, body: message }),
    exchange('touch', true, 'TOUCHED', 0x1c, { extras: Buffer.alloc(4) }),
    exchange('delete', false, 'NOT_FOUND', 0x04, { status: 1, body: message }),
    {
      ...exchange('stats', { pid: '12' }, 'STAT pid 12\r\nEND'),
      binary: (number) =>
        Buffer.concat([packet(0x10, number, { key: 'pid', body: Buffer.from('12') }), packet(0x10, number, {})]),
    },
  ),
)

/** In the binary protocol alone. */
export const quietMiss = { verb: 'get', isQuiet: true, outcome: undefined, binary: () => Buffer.alloc(0) }
export const quietHits = hits.map((each) => ({
  ...each,
  isQuiet: true,
  binary: (number) => each.binary(number).fill(QUIET_GET, 1, 2),
}))

export function repliesOf(protocol, list) {
  return list.map((each, number) => each[protocol](number))
}

/** Feeds `chunks` to a decoder through one reused buffer, as a socket does. */
export function decode(protocol, list, chunks, target) {
  const commands = list.map(({ verb, isQuiet = false }) =>
    Object.assign(new Command(verb), { wireKey: 'key', target, isQuiet }),
  )
  const outcomes = []
  const settle = (outcome) => outcomes.push(outcome)
  const decoder = PROTOCOLS[protocol].decoder({
    oldest: (skipped = 0) => commands[outcomes.length + skipped],
    resolve: settle,
    reject: settle,
  })
  const buffer = Buffer.alloc(Math.max(...chunks.map(({ length }) => length)) + 8)
  try {
    for (const chunk of chunks) decoder.decode(buffer.fill('\r\nEND').fill(chunk, 0, chunk.length), chunk.length)
  } catch (error) {
    if (!(error instanceof BrokenStream)) throw error
    return { outcomes, broken: error.code }
  }
  return { outcomes }
}
