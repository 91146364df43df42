import { COUNTER_DIGITS } from './items'

/*
 * The bytes of a change log: a counter, then records of eight characters. ` !mark` is a hard invalidation and ` ~mark`
 * a soft one. A first record ` #count` says how many have been cut off the front. The counter is the list's id, so
 * raising it tells every reader that anything may have changed.
 *
 * A record that starts with a tab and a space is a notice, for `replicaLag`. It goes before the invalidation is applied,
 * and holds its short mark and the server's time. The invalidation's own record then starts with a tab too. A notice
 * without a mark only tells the time, or that the log was made for a server that had none. The last release skips notices.
 */

/** Thirty bits of a key's or a tag's hash. A collision costs only a needless read of a head. */
export type Mark = number

export interface ChangeList {
  readonly id: string
  /** The positions of the first record that is left, and after the last, among all that were ever appended. */
  readonly start: number
  readonly end: number
  readonly bytes: Buffer
}

const RECORD_BYTES = 8
const DIGITS = 6
const RADIX = 32
/** By byte. NaN for one that is no digit. */
const DIGIT_VALUES = Array.from({ length: 256 }, (_, byte) => Number.parseInt(String.fromCharCode(byte), RADIX))
const [HARD, SOFT, CUT] = [0x21, 0x7e, 0x23]
/** memcached raises a counter in place, and overwrites what followed it with spaces. */
const BLANK = 0x20
const TAB = 0x09
/** A notice's six bytes are 24 bits of mark, 1 for soft, and 23 of time: half seconds, which repeat after 48 days. */
const SHORT_MARKS = 2 ** 24 - 1
const SOFT_BIT = 2 ** 23
const STAMPS = SOFT_BIT - 1
const STAMP_UNIT = 500
/** A stamp is rounded up, and so may lie a little ahead. */
const MOST_AHEAD = 7200
export const MOST_RECORDS = RADIX ** DIGITS - 1

/** `name` is a head's key or a tag's id. Both end in a hash. */
export function markOf(name: string): Mark {
  let mark = 0
  for (let index = Math.max(0, name.length - 8); index < name.length; index++) {
    mark = (mark * 131 + name.charCodeAt(index)) & 0x3fffffff
  }
  return mark
}

export function recordOf(mark: Mark, soft: boolean): string {
  return `\t${record(soft ? SOFT : HARD, mark).slice(1)}`
}

/** From 1 up. A short mark is its own. */
export function shortMarkOf(mark: Mark): number {
  return mark % SHORT_MARKS || SHORT_MARKS
}

/** `serverTime` is undefined where the server does not tell it. */
export function noticeOf(mark: Mark | undefined, soft: boolean, serverTime: number | undefined): string {
  const stamp = serverTime === undefined ? 0 : 1 + (Math.ceil(serverTime / STAMP_UNIT) % STAMPS)
  const high = mark === undefined ? 0 : shortMarkOf(mark)
  const low = stamp + (soft ? SOFT_BIT : 0)
  const bytes = [high >> 16, high >> 8, high, low >> 16, low >> 8, low].map((byte) => byte & 0xff)
  return String.fromCharCode(TAB, BLANK, ...bytes)
}

/** The first record of a log that was made by a process which had never seen one on that server. */
export const FIRST_NOTICE = noticeOf(undefined, true, undefined)

/** How many milliseconds before `serverTime` a notice was written, at least. */
export function ageOfStamp(stamp: number, serverTime: number): number {
  const units = (((serverTime / STAMP_UNIT - (stamp - 1)) % STAMPS) + STAMPS) % STAMPS
  return units > STAMPS - MOST_AHEAD ? 0 : units * STAMP_UNIT
}

/**
 * Calls `visit` for each notice, and each invalidation that had none, from the last back to position `from`. True if it
 * came to the `FIRST_NOTICE`.
 */
export function readTimes(
  list: ChangeList,
  from: number,
  visit: (mark: Mark | undefined, soft: boolean, stamp: number | undefined) => void,
): boolean {
  const { bytes } = list
  for (let at = bytes.length - RECORD_BYTES; at >= offsetOf(list, from); at -= RECORD_BYTES) {
    const kind = bytes[at + 1]
    if (bytes[at] === TAB && kind === BLANK) {
      const [mark, low] = [bytes.readUIntBE(at + 2, 3), bytes.readUIntBE(at + 5, 3)]
      if (mark === 0 && low === SOFT_BIT) return true
      visit(mark || undefined, low >= SOFT_BIT, low % SOFT_BIT || undefined)
    } else if (bytes[at] !== TAB && (kind === HARD || kind === SOFT))
      visit(numberAt(bytes, at), kind === SOFT, undefined)
  }
  return false
}

/** Undefined for junk. */
export function parseList(bytes: Buffer): ChangeList | undefined {
  const id = bytes.toString('latin1', 0, COUNTER_DIGITS)
  const count = (bytes.length - COUNTER_DIGITS) / RECORD_BYTES
  if (count < 0 || !Number.isInteger(count) || !/^\d+$/.test(id)) return undefined
  if (bytes[COUNTER_DIGITS + 1] !== CUT) return { id, start: 0, end: count, bytes }
  const start = numberAt(bytes, COUNTER_DIGITS)
  return start >= 0 ? { id, start, end: start + count - 1, bytes } : undefined
}

/** Calls `visit` for each record from position `from` on. False if one makes no sense. */
export function readRecords(list: ChangeList, from: number, visit: (mark: Mark, soft: boolean) => void): boolean {
  const { bytes } = list
  for (let at = offsetOf(list, from); at < bytes.length; at += RECORD_BYTES) {
    const kind = bytes[at + 1]
    if (kind === BLANK) continue
    if (kind !== HARD && kind !== SOFT) return false
    visit(numberAt(bytes, at), kind === SOFT)
  }
  return true
}

/** The same list with only its last `count` records. */
export function trimmed(list: ChangeList, count: number): Buffer {
  const start = list.end - count
  return Buffer.concat([Buffer.from(list.id + record(CUT, start)), list.bytes.subarray(offsetOf(list, start))])
}

function offsetOf({ end, bytes }: ChangeList, position: number): number {
  return bytes.length - (end - position) * RECORD_BYTES
}

function record(kind: number, value: number): string {
  return ` ${String.fromCharCode(kind)}${value.toString(RADIX).padStart(DIGITS, '0')}`
}

function numberAt(bytes: Buffer, at: number): number {
  let number = 0
  for (let index = at + RECORD_BYTES - DIGITS; index < at + RECORD_BYTES; index++) {
    number = number * RADIX + (DIGIT_VALUES[bytes[index] as number] as number)
  }
  return number
}
