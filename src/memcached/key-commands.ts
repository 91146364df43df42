import { checkOptions, invalid } from '../base/check'
import type { Duration } from '../base/duration'
import { casToken, expiry, itemFlags, uint64, valueBytes, wireKey } from './arguments'
import { Command, type CounterVerb, type Item, type StorageVerb, type Verb } from './command'

/** A string is stored as UTF-8. */
export type Value = string | Uint8Array

export interface StoreOptions {
  /** Rounded up to whole seconds. None, or 0, means no expiry. */
  ttl?: Duration
  /** 32 bits that come back with the item. */
  flags?: number
}

export interface CounterOptions {
  /** Stored and returned, as it is, if the key is missing. */
  initial?: number | bigint
  /** The life of a counter that `initial` creates. */
  ttl?: Duration
}

export type CasResult = 'stored' | 'changed' | 'missing'

type Send = (command: Command, key: string) => void

const STORE_OPTIONS = { ttl: expiry, flags: itemFlags }
const COUNTER_OPTIONS = { initial: uint64, ttl: expiry }

/** The commands that address a key. They check their arguments and leave the choice of a server to `send`. */
export class KeyCommands {
  readonly #send: Send

  /** @internal */
  constructor(send: Send) {
    this.#send = send
  }

  get(key: string): Promise<Item | undefined> {
    return this.#run('get', key)
  }

  /** The items in the order of `keys`, in one round trip per server. */
  getMany(keys: readonly string[]): Promise<(Item | undefined)[]> {
    return new Promise((resolve, reject) => {
      if (!Array.isArray(keys)) throw invalid('keys', 'an array', keys)
      const wireKeys = Array.from(keys, wireKey)
      const items = new Array<Item | undefined>(keys.length)
      let missing = keys.length
      if (missing === 0) resolve(items)
      wireKeys.forEach((bytes, index) => {
        const collect = (item: Item | undefined): void => {
          items[index] = item
          if (--missing === 0) resolve(items)
        }
        const command = new Command('get', collect, reject)
        command.wireKey = bytes
        this.#send(command, keys[index])
      })
    })
  }

  /** Writes the value at the start of `target` and resolves with its length. `TOO_LARGE` if it does not fit. */
  getInto(key: string, target: Buffer): Promise<number | undefined> {
    return this.#run('get', key, (command) => {
      if (!Buffer.isBuffer(target)) throw invalid('target', 'a Buffer', target)
      command.target = target
    })
  }

  set(key: string, value: Value, options?: StoreOptions): Promise<boolean> {
    return this.#store('set', key, value, options)
  }

  /** Stores only if the key is missing. */
  add(key: string, value: Value, options?: StoreOptions): Promise<boolean> {
    return this.#store('add', key, value, options)
  }

  /** Stores only if the key is present. */
  replace(key: string, value: Value, options?: StoreOptions): Promise<boolean> {
    return this.#store('replace', key, value, options)
  }

  append(key: string, value: Value): Promise<boolean> {
    return this.#store('append', key, value)
  }

  prepend(key: string, value: Value): Promise<boolean> {
    return this.#store('prepend', key, value)
  }

  /** Stores only if the item is still the one that `cas` came with. */
  cas(key: string, value: Value, cas: bigint, options?: StoreOptions): Promise<CasResult> {
    return this.#store('cas', key, value, options, cas)
  }

  delete(key: string): Promise<boolean> {
    return this.#run('delete', key)
  }

  touch(key: string, ttl: Duration): Promise<boolean> {
    return this.#run('touch', key, (command) => {
      command.expiry = expiry(ttl, 'ttl')
    })
  }

  /** Wraps around at 2^64. Undefined if the key is missing and there is no `initial`. */
  increment(key: string, by: number | bigint = 1, options?: CounterOptions): Promise<bigint | undefined> {
    return this.#count('incr', key, by, options)
  }

  /** Stops at 0. Undefined if the key is missing and there is no `initial`. */
  decrement(key: string, by: number | bigint = 1, options?: CounterOptions): Promise<bigint | undefined> {
    return this.#count('decr', key, by, options)
  }

  #store<T>(verb: StorageVerb, key: string, value: Value, options: StoreOptions = {}, cas?: bigint): Promise<T> {
    return this.#run(verb, key, (command) => {
      const { ttl = 0, flags = 0 } = checkOptions(STORE_OPTIONS, options, '')
      if (verb === 'cas') command.operand = casToken(cas, 'cas')
      command.value = valueBytes(value)
      command.expiry = ttl
      command.flags = flags
    })
  }

  #count(verb: CounterVerb, key: string, by: unknown, options: CounterOptions = {}): Promise<bigint | undefined> {
    return this.#run(verb, key, (command) => {
      const { initial, ttl = 0 } = checkOptions(COUNTER_OPTIONS, options, '')
      command.operand = uint64(by, 'by')
      command.initial = initial
      command.expiry = ttl
    })
  }

  /** Everything happens inside the promise, so that a bad argument rejects and never throws. */
  #run<T>(verb: Verb, key: string, fill?: (command: Command) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      const command = new Command(verb, resolve, reject)
      command.wireKey = wireKey(key)
      fill?.(command)
      this.#send(command, key)
    })
  }
}
