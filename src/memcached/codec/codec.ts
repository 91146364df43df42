import type { Command } from '../command'
import type { MemcachedErrorCode } from '../errors'
import type { Outbox } from './outbox'

export interface Credentials {
  username: string
  password: string
}

/** The commands that a connection has sent. Replies come in their order, so a decoder only ever settles the oldest. */
export interface Unanswered {
  /** The oldest, but for so many that are `skipped`. */
  oldest(skipped?: number): Command | undefined
  resolve(result: unknown): void
  /** Fails the oldest command. The stream is still in step. */
  reject(code: MemcachedErrorCode, reason: string): void
}

/** Thrown by a decoder when nothing more on this connection can be trusted. */
export class BrokenStream extends Error {
  readonly code: 'PROTOCOL' | 'AUTH'

  constructor(reason: string, code: BrokenStream['code'] = 'PROTOCOL') {
    super(reason)
    this.code = code
  }
}

export interface Encoder {
  encode(command: Command, outbox: Outbox): void
}

export interface Decoder {
  /** Takes the first `end` bytes of `chunk`, cut anywhere, and keeps no reference to it. */
  decode(chunk: Buffer, end: number): void
}

export function oldestOf(unanswered: Unanswered): Command {
  const command = unanswered.oldest()
  if (!command) throw new BrokenStream('it sent a reply that nothing had asked for')
  return command
}

export function mismatch(command: Command): BrokenStream {
  return new BrokenStream(`its reply is not a valid answer to "${command.verb}"`)
}

export function unauthenticated(command: Command): BrokenStream {
  const reason = command.verb === 'auth' ? 'it refused the username and password' : 'it wants a username and password'
  return new BrokenStream(reason, 'AUTH')
}

export const OVER_ITEM_LIMIT = "the value is over the server's item size limit"
export const NOT_A_COUNTER = 'the value is not a 64-bit unsigned decimal number'
