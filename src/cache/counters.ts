import { type Item, StoreError } from '../store/store'
import type { Link } from './link'
import type { Runtime } from './runtime'

/**
 * Tag versions, the epoch and the sequence are counters that start at a random number of 19 digits. One that is
 * evicted or deleted starts somewhere else, so it never repeats a value.
 */
export function randomStart(runtime: Runtime): bigint {
  return (1n << 62n) | (runtime.entropy().readBigUInt64BE() >> 2n)
}

export function counterIn(item: Item | undefined): string | undefined {
  const text = item?.value.length === 19 ? item.value.toString('latin1') : ''
  return /^\d+$/.test(text) ? text : undefined
}

/** How often a counter was raised between two readings. Undefined if it started afresh, or may have. */
export function stepsBetween(before: string, after: string | undefined): number | undefined {
  if (before === after) return 0
  const steps = after === undefined ? 0 : Number(BigInt(after) - BigInt(before))
  return steps > 0 && steps < 2 ** 20 ? steps : undefined
}

const TRIES = 4

/** The counter at `key`, where `item` was just read. It is started if it is missing or junk. */
export async function ensureCounter(link: Link, key: string, item: Item | undefined): Promise<string> {
  let seen = item
  for (let tries = 0; tries < TRIES; tries++) {
    const counter = counterIn(seen)
    if (counter !== undefined) return counter
    const start = String(randomStart(link.context.runtime))
    if (await link.writeOver(key, seen, Buffer.from(start), 0)) return start
    ;[seen] = await link.get([key])
  }
  throw new StoreError('refused', new Error('A counter keeps vanishing'))
}
