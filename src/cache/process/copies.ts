import { Queue } from '../../base/queue'
import type { Tick } from '../../base/tick'
import type { Head, StoredHead, Times } from '../format/head'
import type { Entry, Job } from '../job'
import type { Policy } from '../policy'
import type { Location } from '../protocol/servers'
import type { TagSet, Validity } from '../protocol/tags'

export interface LocalOptions {
  /** For how many milliseconds after a check a copy is used without another. */
  readonly ttl: number
  readonly maxBytes: number
}

/** How many times a value may send a caller on to another key. */
export const MAX_HOPS = 8
/** A copy in use has its head read this often. That notices evictions, and keeps it in the server's LRU. */
const READ_EVERY = 10_000
/** The same for a copy that `needsWatching`. */
const WATCH_EVERY = 900
/** Clocks that differ by less are taken to agree. */
const SKEW = 1000
/** The bytes that a copy, each of its tags, and the key of a dropped copy take besides their content. */
const COPY_OVERHEAD = 750
const TAG_OVERHEAD = 300
const DROPPED_OVERHEAD = 150
/** What merely speeds up one copy may take this share of `maxBytes`. */
const MOST_TO_SPARE = 1 / 16
/** One key that was not admitted is remembered for so many bytes of room. A longer memory would let a scan in. */
const BYTES_PER_CANDIDATE = 4096
const MAX_CANDIDATES = 1 << 20

/** An entry, opened, in this process. */
export class Copy<T = unknown> implements Entry<T> {
  readonly createdAt: number
  staleAt: number
  /** No invalidation that had resolved by then concerns it. */
  validAt: Tick = 0
  /** When its head was last asked for, and when that or the change log was. */
  private readAt = -Infinity
  private checkedAt = -Infinity
  /** As in `Entry`. */
  wasOvertaken = false
  /** For eviction. */
  wasUsed = false

  constructor(
    readonly location: Location,
    /** Undefined for a local-only value: the store does not hold it, and this process has it alone. */
    readonly head: StoredHead | undefined,
    readonly kind: Head['kind'],
    readonly times: Times,
    readonly tags: TagSet,
    readonly value: T,
    /** What it counts towards `local.maxBytes`. */
    public size: number,
    now: number,
  ) {
    this.createdAt = Math.min(times.createdAt, now)
    this.staleAt = this.createdAt + times.ttl
  }

  /** It is served only in place of a failure. */
  get isWithheld(): boolean {
    return this.kind === 'withheld'
  }

  /** When it is no longer any value at all, because its source may have been behind. */
  get goneAt(): number {
    return this.times.isLagging ? this.staleAt : Infinity
  }

  /** `earliness` above 0 makes it seem stale sooner, by so many times the duration of its generation. */
  isFresh(now: number, earliness = 0): boolean {
    return (earliness > 0 ? now + earliness * this.times.took : now) < this.staleAt && !this.isWithheld
  }

  isWithinStaleTtl(now: number, policy: Policy): boolean {
    return now < this.staleAt + (this.times.staleTtl ?? policy.staleTtl) && !this.isWithheld
  }

  isWithinStaleIfError(now: number, policy: Policy): boolean {
    return now < this.staleAt + (this.times.staleIfError ?? policy.staleIfError)
  }

  /** Never true if its writer's clock is ahead of ours: then only the store knows when it turns stale. */
  isWithinLocalTtl(now: number, localTtl: number): boolean {
    return now - this.checkedAt < localTtl && now >= this.checkedAt && this.times.createdAt <= this.createdAt + SKEW
  }

  /** Whether the change log is check enough, or its head is due to be read. */
  wasReadLately(now: number): boolean {
    const age = now - this.readAt
    return age >= 0 && (age < WATCH_EVERY || (age < READ_EVERY && !this.needsWatching()))
  }

  /** By the invalidations that this process knows of. If the store can be reached, its head has the last word. */
  localValidity(): Validity {
    return this.location.validitySince(this.validAt, this.tags)
  }

  /** `time` is when its head was asked for or written. */
  noteValid(validAt: Tick, time = -Infinity): void {
    this.validAt = Math.max(this.validAt, validAt)
    this.readAt = this.checkedAt = time
  }

  noteChecked(time: number): void {
    this.checkedAt = time
  }

  expireBy(time: number): void {
    if (time < this.staleAt) this.staleAt = time
  }

  /**
   * A local-only value may get a rival in the store, and chunks are soon evicted, since few fit. And unless the server's
   * clock shows a copy to be fresh, only a read can notice that ours or its writer's is wrong.
   */
  private needsWatching(): boolean {
    const { head, times, location } = this
    if (!head || head.chunks) return true
    const { serverTime = Infinity } = location.server.changes
    return times.ttl !== Infinity && (head.freshUntil ?? -Infinity) <= serverTime
  }
}

export function sizeOf({ overhead = 0 }: Job<unknown>, { key }: Location, tags: TagSet, body: Buffer): number {
  return body.length + 2 * key.length + TAG_OVERHEAD * tags.ids.length + COPY_OVERHEAD + overhead
}

/**
 * The local copies, within `maxBytes`. Eviction is first in, first out, with a second chance for a copy that was used.
 * So a hit only sets a flag, where an exact LRU would have it write all over the heap.
 */
export class Copies {
  /** A dropped copy leaves its key behind. Deleting a hot key from a `Map` again and again makes its lookups slow. */
  private byKey = new Map<string, Copy | null>()
  private order = new Queue<string>()
  private bytes = 0
  /** The marks of keys that were not admitted. Each has one index, which the next to come takes over. */
  private readonly candidates: Int32Array

  constructor(private maxBytes: number) {
    this.candidates = new Int32Array(Math.min(Math.max(maxBytes / BYTES_PER_CANDIDATE, 64), MAX_CANDIDATES))
  }

  get areKept(): boolean {
    return this.maxBytes > 0
  }

  get room(): number {
    return this.maxBytes - this.bytes
  }

  /** True for a while after its copy was dropped, too. */
  has(key: string): boolean {
    return this.byKey.has(key)
  }

  get<T>(key: string): Copy<T> | undefined {
    const copy = this.areKept ? this.byKey.get(key) : undefined
    if (!copy) return undefined
    copy.wasUsed = true
    return copy as Copy<T>
  }

  /** The copy that would answer `job`. Those that only lead to it are not served, so they need no check. */
  answering<T>(job: Job<T>): Copy<T> | undefined {
    let copy = this.get<T>(job.key)
    for (let hops = 0; copy && job.elsewhere; hops++) {
      const key = job.elsewhere(copy.value)
      if (key === undefined) break
      copy = hops < MAX_HOPS ? this.get<T>(key) : undefined
    }
    return copy
  }

  /** Whether a value that the store holds is worth a copy. Once there is no room, a key has to be asked for twice. */
  admits({ key, mark }: Location, size: number): boolean {
    if (!this.areKept) return false
    if (size <= this.room || this.has(key)) return true
    const index = mark % this.candidates.length
    const wasSeen = this.candidates[index] === mark
    this.candidates[index] = mark
    return wasSeen
  }

  /** False if it does not fit. The key then has no copy. */
  set(copy: Copy): boolean {
    const fits = copy.size <= this.maxBytes
    if (fits) this.put(copy.location.key, copy)
    else this.drop(copy.location.key)
    return fits
  }

  drop(key: string): void {
    if (this.byKey.get(key)) this.put(key, null)
  }

  /** Counts `bytes` more against a copy, which may no longer be here. */
  grow(copy: Copy, bytes: number): void {
    copy.size += bytes
    if (this.byKey.get(copy.location.key) !== copy) return
    this.bytes += bytes
    this.set(copy)
  }

  /** As `grow`, for bytes that the copy can do without. False if it has to. */
  reserve(copy: Copy, bytes: number): boolean {
    const fits = bytes <= this.maxBytes * MOST_TO_SPARE && copy.size + bytes <= this.maxBytes
    if (!fits || this.get(copy.location.key) !== copy) return false
    this.grow(copy, bytes)
    return true
  }

  /** Keeps none from now on. */
  close(): void {
    this.maxBytes = this.bytes = 0
    this.byKey = new Map()
    this.order = new Queue()
  }

  private put(key: string, copy: Copy | null): void {
    const before = this.byKey.get(key)
    if (before === undefined) this.order.push(key)
    else if (copy) copy.wasUsed = true
    this.byKey.set(key, copy)
    this.bytes += bytesOf(key, copy) - bytesOf(key, before)
    while (this.bytes > this.maxBytes) this.evictOne(copy)
  }

  private evictOne(spared: Copy | null): void {
    const key = this.order.shift() as string
    const copy = this.byKey.get(key)
    if (copy && (copy.wasUsed || copy === spared)) {
      copy.wasUsed = false
      this.order.push(key)
    } else {
      this.byKey.delete(key)
      this.bytes -= bytesOf(key, copy)
    }
  }
}

function bytesOf(key: string, copy: Copy | null | undefined): number {
  return copy === null ? 2 * key.length + DROPPED_OVERHEAD : (copy?.size ?? 0)
}
