import { COUNTER_DIGITS } from './items'

/*
 * The bytes of a change log: a counter, then records of eight characters. ` !mark` is a hard invalidation and ` ~mark`
 * a soft one. A first record ` #count` says how many have been cut off the front. The counter is the list's id, so
 * raising it tells every reader that anything may have changed.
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
  return record(soft ? SOFT : HARD, mark)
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
