import type { Subject } from './events'
import type { Policy } from './policy'

/** One caller's request for a key. Routes, `reply.cached`, `smartGet` and `smartGetMany` each describe theirs so. */
export interface Job<T> {
  /** Jobs with equal keys share an entry, and must `open` it alike. Keys of values start with `[`. */
  readonly key: string
  readonly policy: Policy
  /** What events and logs name. */
  readonly subject: Subject
  /**
   * Even a hit that needs no check waits for the end of the event-loop turn. Responses that are written back to back
   * cost less than each between two reads.
   */
  readonly answersTogether?: boolean
  /** Jobs that give the same `runtime.uniqueId()` here generate together, and count once towards `maxGenerations`. */
  batch?(): string
  /** What `open` makes takes so many bytes besides those of the body. Default 0. */
  readonly overhead?: number
  /** Tags on top of the policy's. Never called on a hit from a local copy. */
  tags?(): readonly string[]
  /** Like tags, but the plugin's own: no user's tag can collide with one. */
  groups?(): readonly string[]
  /**
   * Turns stored bytes into what a local copy holds, once per copy. If it throws, the entry is a miss. If the result
   * `mayBeKept`, it must not hold on to `body` unless that is `detached`.
   */
  open(body: Buffer, mayBeKept: boolean): T
  /** Called at most once for each `get`. Undefined gives up without failing: another caller generates instead. */
  generate(generation: Generation<T>): Promise<Product | undefined>
  /** The key to ask for instead, if this value, fresh or stale, does not answer this caller. */
  elsewhere?(value: T): string | undefined
  /** Told when the caller starts and stops waiting for another's generation. */
  onWait?(waiting: boolean): void
  /**
   * Told when the caller is answered while its attempt goes on: `generate` may be running, or may yet be called. `ended`
   * resolves once that attempt is over.
   */
  onBackground?(ended: Promise<unknown>): void
  /** For `verify`: the path at which `made` first differs from `stored`, if it does. There is no `made` if it had no body. */
  difference?(stored: T, made: T | undefined): string | undefined
  /** For a `mismatch`. */
  url?(): string
}

export interface Generation<T> {
  /** Aborts after `generationTime`, and when the cache closes. */
  readonly signal: AbortSignal
  /** The old entry, however stale, unless it was invalidated. */
  readonly previous: Entry<T> | undefined
  /** With `replicaLag`: its source may not have caught up with an invalidation of its key, or of a tag known so far. */
  readonly recentlyInvalidated: boolean
  /** With `background`, its caller has an old value, and may be answered with that before this ends. */
  readonly isBackground: boolean
  /** Set if it runs outside the cache, to the reason. Nothing will be stored. */
  readonly bypass?: string
  /** For the job to set: why its result is not to be stored. Figures and events show it. */
  refusal?: string | undefined
  /** With too many, the result is not stored. */
  addTags(tags: readonly string[]): void
  /** Frees its slot of `maxGenerations` until the function that it returns is called. That resolves once it has one again. */
  readonly leaveSlot?: (() => () => Promise<void>) | undefined
  /** Says that the product reuses the body of `previous`. With `nested`, it then depends on the same entries. */
  renewsPrevious?(): void
}

/** What a generation made. Durations are milliseconds, and override the policy's for this entry. */
export interface Product {
  /** The cache takes this buffer over: it must not change afterwards. None: nothing to store or hand to waiters. */
  body: Buffer | undefined
  /**
   * - `store`, the default: stored, and handed to every waiter.
   * - `skip`: handed to this process's waiters only. The default when the ttl is 0 and `keep` is not set.
   * - `withhold`: handed to nobody. A body is kept, but only as `previous` and to stand in for a failure.
   *
   * The last two drop the old value, and later callers generate side by side until a product is stored again.
   */
  use?: 'store' | 'skip' | 'withhold' | undefined
  /** May be negative along with `keep`: the entry has been stale for so long already. */
  ttl?: number | undefined
  staleTtl?: number | undefined
  staleIfError?: number | undefined
  /** Keep the entry at least so long past its ttl, as `previous`. */
  keep?: number | undefined
  /** Passed on in the result of the caller who generated, and to nobody else. */
  forCaller?: unknown
}

/** A value as this process holds it. Times are milliseconds since the epoch. */
export interface Entry<T> {
  /** What `open` returned. Shared by every caller. */
  readonly value: T
  readonly createdAt: number
  /** When it stops, or stopped, being fresh. May be `Infinity`. */
  readonly staleAt: number
  /** An invalidation, or another result, came while this process generated it. So it may be out of date already. */
  readonly wasOvertaken?: boolean
}

export type Result<T> =
  /** `stale` covers an old value served during another's generation and one that stands in for a failure. */
  | { readonly outcome: 'fresh' | 'stale'; readonly entry: Entry<T> }
  /** The caller waited for another's generation. `hadOld`: the key had a stale entry, not none. */
  | { readonly outcome: 'waited'; readonly entry: Entry<T>; readonly hadOld: boolean }
  /** The caller's own `generate` ran. There is no entry if it gave up or made no body. */
  | {
      readonly outcome: 'generated'
      readonly entry: Entry<T> | undefined
      readonly hadOld: boolean
      readonly stored: boolean
      /** Why it was not stored, as in the `generation` event. */
      readonly reason?: string | undefined
      /** Why it ran outside the cache, if it did. */
      readonly bypass?: string
      readonly forCaller?: unknown
    }

/** A 4xx error says that there is no value. Any other says only that none could be made. */
export function saysNoValue(error: unknown): boolean {
  const status = (error as { statusCode?: unknown } | null | undefined)?.statusCode
  return typeof status === 'number' && status >= 400 && status < 500 && status !== 408 && status !== 429
}

/** An error that says that the generator's own caller has gone, and nothing about the source. */
export function isAbort(error: unknown, depth = 0): boolean {
  const { name, code, cause } = Object(error) as { name?: unknown; code?: unknown; cause?: unknown }
  // Node wraps the reason of `AbortSignal.timeout` in an AbortError, and that does mean a slow source.
  if (name === 'AbortError') return (cause as Error | undefined)?.name !== 'TimeoutError'
  if (code === 'ERR_CANCELED' || code === 'FST_ERR_HANDLER_TIMEOUT') return true
  return cause !== undefined && depth < 4 && isAbort(cause, depth + 1)
}
