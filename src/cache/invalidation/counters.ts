import type { Runtime } from '../../base/runtime'
import type { Link } from '../../store/link'
import type { Item, Operation, Read } from '../../store/operation'

export const COUNTER_DIGITS = 19

/** Counters start at a random number of 19 digits. One that is evicted or deleted starts elsewhere, so no value recurs. */
export function randomStart(runtime: Runtime): bigint {
  return (1n << 62n) | (runtime.entropy().readBigUInt64BE() >> 2n)
}

/** Undefined if the item is missing or junk. */
export function counterIn(read: Read): string | undefined {
  const text = read.result?.value.length === COUNTER_DIGITS ? read.text : undefined
  return text !== undefined && /^\d+$/.test(text) ? text : undefined
}

/** How often a counter was raised between two readings. Undefined if it started afresh, or may have. */
export function stepsBetween(before: string, after: string | undefined): number | undefined {
  if (before === after) return 0
  const steps = after === undefined ? 0 : Number(BigInt(after) - BigInt(before))
  return steps > 0 && steps < 2 ** 20 ? steps : undefined
}

/** Puts a counter in place of what was `seen`. Its flags say how long it is kept, which a server does not tell. */
export function writeCounter(
  link: Link,
  key: string,
  seen: Item | undefined,
  counter: string,
  seconds: number,
): Operation<boolean> {
  return link.writeOver(key, seen, Buffer.from(counter, 'latin1'), seconds, seconds)
}
