export interface Item {
  readonly value: Buffer
  /** Changes whenever the item is written. */
  readonly cas: bigint
}

/**
 * One server. `seconds` is a whole number, 0 for no expiry, and may lapse up to a second early. Any item may be
 * evicted at any time. Commands that are not awaited in turn may apply in any order, as they do behind a proxy.
 */
export interface Shard {
  readonly name: string
  /** The largest item worth trying. */
  readonly itemLimit: number
  get(keys: readonly string[]): Promise<(Item | undefined)[]>
  set(key: string, value: Buffer, seconds: number): Promise<void>
  add(key: string, value: Buffer, seconds: number): Promise<boolean>
  append(key: string, value: Buffer): Promise<boolean>
  cas(key: string, value: Buffer, cas: bigint, seconds: number): Promise<boolean>
  delete(key: string): Promise<void>
  touch(key: string, seconds: number): Promise<boolean>
  /** Adds one. A missing counter starts at `initial`, if there is one. An item that is no counter is deleted first. */
  increment(key: string, initial?: bigint): Promise<bigint | undefined>
}

export interface Store {
  /** Never empty. The same array until the servers change, and the same objects for those that stay. */
  readonly shards: readonly Shard[]
  shardFor(key: string): Shard
}

/** How every command of a shard fails. A command that failed as `down` may still have been applied. */
export class StoreError extends Error {
  constructor(
    readonly reason: 'down' | 'refused' | 'tooLarge',
    cause: unknown,
  ) {
    super(cause instanceof Error ? cause.message : String(cause), { cause })
  }
}

const FIVE_YEARS = 5 * 365 * 86_400_000

/** The expiry that keeps an item for at least `milliseconds`, and less than two seconds longer. */
export function expiryFor(milliseconds: number): number {
  return milliseconds > FIVE_YEARS ? 0 : Math.max(1, Math.ceil(milliseconds / 1000)) + 1
}
