import type { Tick } from '../../base/tick'
import type { Head, StoredHead, Times } from '../entry/head'
import type { Standing } from '../invalidation/standing'
import type { TagSet } from '../invalidation/tag-set'
import type { Entry } from '../job'
import type { Policy } from '../policy'
import type { Place } from '../servers'

/** A body that a job has opened, and what it counts towards `local.maxBytes`. */
export interface Opened<T> {
  readonly value: T
  readonly size: number
}

/** What a copy knows of its entry. */
export interface Origin {
  readonly place: Place
  /** Undefined for an unshared value: the store does not hold it, and this process has it alone. */
  readonly head: StoredHead | undefined
  readonly tags: TagSet
  readonly times: Times
  readonly kind: Head['kind']
}

/**
 * For how long the change log can stand in for a read of the head. That read notices an eviction and a wrong clock,
 * and shows the server that the entry is in use.
 */
const READ_EVERY = 900
/** Clocks that differ by less are taken to agree. */
const SKEW = 1000

/** An entry, opened, in this process. */
export class Copy<T = unknown> implements Entry<T>, Origin {
  readonly place: Place
  readonly head: StoredHead | undefined
  readonly tags: TagSet
  readonly times: Times
  readonly kind: Head['kind']
  readonly value: T
  readonly createdAt: number
  private bytes: number
  private freshUntil: number
  private validTick: Tick = 0
  /** When its head was last asked for, and when that or the change log was. */
  private readAt = -Infinity
  private checkedAt = -Infinity
  private wasUsed = false

  constructor(origin: Origin, { value, size }: Opened<T>, now: number) {
    this.place = origin.place
    this.head = origin.head
    this.tags = origin.tags
    this.times = origin.times
    this.kind = origin.kind
    this.value = value
    this.bytes = size
    this.createdAt = Math.min(origin.times.createdAt, now)
    this.freshUntil = this.createdAt + origin.times.ttl
  }

  get staleAt(): number {
    return this.freshUntil
  }

  /** It is served only in place of a failure. */
  get isWithheld(): boolean {
    return this.kind === 'withheld'
  }

  get size(): number {
    return this.bytes
  }

  /** No invalidation that had resolved by then concerns it. */
  get validAt(): Tick {
    return this.validTick
  }

  /** `eagerness` above 0 makes it seem stale early, by so many times the duration of its generation. */
  isFresh(now: number, eagerness = 0): boolean {
    return (eagerness > 0 ? now + eagerness * this.times.took : now) < this.freshUntil && !this.isWithheld
  }

  /** Whether it may be served while another caller regenerates. */
  isServable(now: number, policy: Policy): boolean {
    return now < this.freshUntil + (this.times.staleTtl ?? policy.staleTtl) && !this.isWithheld
  }

  canStandIn(now: number, policy: Policy): boolean {
    return now < this.freshUntil + (this.times.staleIfError ?? policy.staleIfError)
  }

  /** By what this process has heard since the copy was last valid. If the store can be reached, its head has the last word. */
  standingByNews(): Standing {
    return this.place.standingOf(this.tags, this.validTick)
  }

  /** Whether `local.ttl` spares it a check. If its writer's clock is ahead, only the store may know when it is stale. */
  isTrusted(now: number, localTtl: number): boolean {
    return now - this.checkedAt < localTtl && now >= this.checkedAt && this.times.createdAt <= this.createdAt + SKEW
  }

  /** Whether a look at the change log is check enough. */
  wasReadLately(now: number): boolean {
    return now - this.readAt < READ_EVERY && now >= this.readAt
  }

  /** `askedAt` is when its head was asked for or written, by the clock. */
  noteValid(validAt: Tick, askedAt = -Infinity): void {
    this.validTick = Math.max(this.validTick, validAt)
    this.readAt = this.checkedAt = askedAt
  }

  noteChecked(askedAt: number): void {
    this.checkedAt = askedAt
  }

  expireBy(time: number): void {
    if (time < this.freshUntil) this.freshUntil = time
  }

  noteUse(): void {
    this.wasUsed = true
  }

  /** True if it has been used since this was last called. */
  forgetUse(): boolean {
    const { wasUsed } = this
    this.wasUsed = false
    return wasUsed
  }

  grow(bytes: number): void {
    this.bytes += bytes
  }
}
