import { real } from '../base/runtime'
import type { Operation } from './operation'

/** A server's clock reads between these two, in milliseconds. */
export interface ServerTime {
  readonly earliest: number
  readonly latest: number
}

/** What a server's clock reads now, from its `offset` to `real.uptime()`. */
export function timeBy(offset: ServerTime | undefined): ServerTime | undefined {
  const now = real.uptime()
  return offset && { earliest: now + offset.earliest, latest: now + offset.latest }
}

/** One server. */
export interface Shard {
  readonly name: string
  /** The largest item worth trying. */
  readonly itemLimit: number
  /** Whether operations are known to apply in the order given. Behind a proxy, each may overtake any other. */
  readonly isOrdered: boolean
  /** Whether an `add` or `cas` is answered with the new item's cas, which saves reading it back. Only if `isOrdered`. */
  readonly tellsCas: boolean
  /** Changes if the server may have restarted and so repeat a cas: on memcached, at each new connection. Undefined if unknown. */
  readonly bootId: number | undefined
  /** Undefined if the server does not tell. What it tells is known by the time that `send` has resolved. */
  time(): ServerTime | undefined
  /** One round trip. Resolves once each operation has succeeded or failed, and never rejects. */
  send(operations: readonly Operation[]): Promise<void>
}

export interface Store {
  /** Never empty. The same array until the servers change, and the same objects for those that stay. */
  readonly shards: readonly Shard[]
  shardFor(key: string): Shard
}

const FIVE_YEARS = 5 * 365 * 86_400_000

/** The expiry that keeps an item for at least `milliseconds`, and less than two seconds longer. */
export function expiryFor(milliseconds: number): number {
  return milliseconds > FIVE_YEARS ? 0 : Math.max(1, Math.ceil(milliseconds / 1000)) + 1
}
