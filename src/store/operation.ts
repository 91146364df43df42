export interface Item {
  readonly value: Buffer
  /** Changes whenever the item is written. */
  readonly cas: bigint
  /** What it was written with. */
  readonly flags: number
}

export type Verb = 'get' | 'set' | 'add' | 'append' | 'cas' | 'delete' | 'touch' | 'increment'

/** How every operation fails. One that failed as `down` may still have been applied. */
export class StoreError extends Error {
  constructor(
    readonly reason: 'down' | 'refused' | 'tooLarge',
    cause: unknown,
  ) {
    super(cause instanceof Error ? cause.message : String(cause), { cause })
  }
}

const NO_BYTES: Buffer = Buffer.alloc(0)
const ALREADY = Promise.resolve()

/**
 * One command for a shard, and then its answer. It can be awaited, and need not be. Those of one round trip share
 * `answered`, so a caller who has sent several waits once and reads each `result`.
 */
export class Operation<T = unknown> implements PromiseLike<T> {
  private outcome: T | undefined
  private failure: StoreError | undefined
  private storedCas: bigint | undefined
  private decoded: string | undefined
  private trip: Promise<void> = ALREADY

  constructor(
    readonly verb: Verb,
    readonly key: string,
    /** It must not change afterwards. */
    readonly value: Buffer = NO_BYTES,
    /** A whole number, 0 for no expiry. It may lapse up to a second early. */
    readonly seconds = 0,
    readonly flags = 0,
    /** The token of a `cas`, or where a missing counter starts. */
    readonly operand: bigint | undefined = undefined,
  ) {}

  /** Never rejects. */
  get answered(): Promise<void> {
    return this.trip
  }

  /** Throws if it failed. */
  get result(): T {
    if (this.failure) throw this.failure
    return this.outcome as T
  }

  /** What a `get` has found, or what a write has stored on a shard that `tellsCas`. Throws if it failed. */
  get item(): Item | undefined {
    const { result, storedCas: cas } = this
    if (this.verb === 'get') return result as Item | undefined
    return result && cas ? { value: this.value, flags: this.flags, cas } : undefined
  }

  /** The value of `item`, decoded once for all who share the operation. */
  get text(): string | undefined {
    this.decoded ??= this.item?.value.toString('latin1')
    return this.decoded
  }

  get error(): StoreError | undefined {
    return this.failure
  }

  goesWith(trip: Promise<void>): void {
    this.trip = trip
  }

  succeed(outcome: T, storedCas?: bigint): void {
    this.outcome = outcome
    this.storedCas = storedCas
  }

  fail(error: StoreError): void {
    this.failure = error
  }

  // biome-ignore lint/suspicious/noThenProperty: it is meant to be awaited
  then<A = T, B = never>(
    fulfilled?: ((result: T) => A | PromiseLike<A>) | null,
    rejected?: ((error: StoreError) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    return this.trip.then(() => this.result).then(fulfilled, rejected)
  }
}

/** A `touch` that is only to spare an item from eviction. A store that can do so by reading leaves the expiry alone. */
export class MarkUsed extends Operation {}

export type Read = Operation<Item | undefined>

/** The operations that a shard knows. Any item may be evicted at any time. */
export class Operations {
  constructor(private readonly submit: (operation: Operation) => void) {}

  get(key: string): Read {
    return this.send(new Operation('get', key))
  }

  set(key: string, value: Buffer, seconds: number): Operation {
    return this.send(new Operation('set', key, value, seconds))
  }

  /** Writes only if `key` is still as it was `seen`: missing, or that very item. */
  writeOver(key: string, seen: Item | undefined, value: Buffer, seconds: number, flags = 0): Operation<boolean> {
    return this.send(new Operation(seen ? 'cas' : 'add', key, value, seconds, flags, seen?.cas))
  }

  append(key: string, value: Buffer): Operation<boolean> {
    return this.send(new Operation('append', key, value))
  }

  delete(key: string): Operation {
    return this.send(new Operation('delete', key))
  }

  touch(key: string, seconds: number): Operation<boolean> {
    return this.send(new Operation('touch', key, NO_BYTES, seconds))
  }

  markUsed(key: string, seconds: number): void {
    this.send(new MarkUsed('touch', key, NO_BYTES, seconds))
  }

  /** Adds one. A missing counter starts at `initial`, if there is one. An item that is no counter is deleted first. */
  increment(key: string, initial?: bigint): Operation<bigint | undefined> {
    return this.send(new Operation('increment', key, NO_BYTES, 0, 0, initial))
  }

  private send<T>(operation: Operation<T>): Operation<T> {
    this.submit(operation as Operation)
    return operation
  }
}

/** Throws the error of the first that failed. */
export function checkAll(operations: readonly Operation[]): void {
  for (const { error } of operations) if (error) throw error
}

export function failAll(operations: readonly Operation[], error: StoreError): void {
  for (const operation of operations) operation.fail(error)
}
