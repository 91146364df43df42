import type { Tick } from './context'
import type { Times } from './head'
import type { Entry } from './job'
import type { Link } from './link'
import type { Policy } from './policy'

/** Where a copy comes from. */
export interface Origin {
  readonly key: string
  readonly link: Link
  /** Undefined for a value that the store does not hold: this process has it alone. */
  headId: string | undefined
  readonly tagIds: readonly string[]
  readonly times: Times
  /** It is served only in place of a failure. */
  readonly withheld: boolean
}

/** Clocks that differ by less are taken to agree. */
const SKEW = 1000

/** An entry, opened, in this process. */
export class Copy<T = unknown> implements Entry<T> {
  readonly createdAt: number
  staleAt: number
  /** The stamp of the last read that found it valid. */
  stamp: Tick = 0
  /** When that read was sent, for `local.ttl`. */
  checkedAt = 0
  /** Its writer's clock is ahead of ours, so only the store can tell when it stops being fresh. */
  readonly skewed: boolean

  constructor(
    readonly origin: Origin,
    readonly value: T,
    /** What it counts towards `local.maxBytes`. */
    public size: number,
    now: number,
  ) {
    this.createdAt = Math.min(origin.times.createdAt, now)
    this.staleAt = this.createdAt + origin.times.ttl
    this.skewed = origin.times.createdAt > now + SKEW
  }

  /** `eagerness` above 0 makes it seem stale early, by so many times the duration of its generation. */
  isFresh(now: number, eagerness = 0): boolean {
    return now + eagerness * this.origin.times.took < this.staleAt && !this.origin.withheld
  }

  /** Whether it may be served while another caller regenerates. */
  isServable(now: number, policy: Policy): boolean {
    return now < this.staleAt + (this.origin.times.staleTtl ?? policy.staleTtl) && !this.origin.withheld
  }

  canStandIn(now: number, policy: Policy): boolean {
    return now < this.staleAt + (this.origin.times.staleIfError ?? policy.staleIfError)
  }

  markStale(now: number): void {
    this.staleAt = Math.min(this.staleAt, now)
  }

  markChecked(stamp: Tick, at: number): void {
    this.stamp = Math.max(this.stamp, stamp)
    this.checkedAt = at
  }

  /** Whether no invalidation is known to have happened on its shard since it was last found valid. */
  get isUndisputed(): boolean {
    return this.stamp > this.origin.link.epoch.changedAt
  }
}
