import { type Tick, tick } from '../../base/tick'
import { EVERYTHING, groupIdOf, tagIdOf, versionsTagOf } from '../format/names'
import type { Generation, Job } from '../job'
import { MAX_TAGS, withinTagLimit } from '../policy'
import type { Location } from '../protocol/servers'
import { TagSet, type Validity } from '../protocol/tags'
import type { Copy } from './copies'
import { type LagEnds, lagEndsOf, NO_LAG } from './lag'

/** What the entries that a generator has read mean for its result. Only `nested` finds that out. */
export interface Sources {
  readonly tagIds: ReadonlySet<string>
  /** When the first of them turns stale. */
  readonly staleAt: number
  /** When the first of them is gone, by `replicaLag`. */
  readonly goneAt: number
  /** False if the store could not confirm one, which may then be invalidated. The result stays in this process. */
  readonly areConfirmed: boolean
  /** False if one was not to be stored, or they have more tags than an entry holds. The result is not stored either. */
  readonly areStorable: boolean
}

/** How a generation failed. It may be kept for `errorTtl`, so it must not refer to the caller. */
export interface Failure {
  readonly error: unknown
  /** The caller who generated has gone, which says nothing about the source. */
  readonly isAbort?: boolean
  /** What the generation depended on. */
  readonly tags?: TagSet
  readonly sources?: Sources | undefined
  /** It may be out of date from then on, as when a source that was behind has caught up. */
  readonly goneAt?: number
}

/** The tags that a job names before it generates. The first `builtIn` are the plugin's own, and have no limit. */
export interface NamedTags {
  readonly set: TagSet
  readonly builtIn: number
}

const NO_TAGS: NamedTags = { set: new TagSet([EVERYTHING]), builtIn: 1 }

export function namedTagsOf(job: Job<unknown>, location: Location): NamedTags {
  const more = job.tags?.() ?? []
  const tags = more.length > 0 ? withinTagLimit([...job.policy.tags, ...more], 'tags') : job.policy.tags
  const groups = job.groups?.() ?? []
  if (tags.length + groups.length === 0 && !location.hasVersion) return NO_TAGS
  const first = location.hasVersion ? [versionsTagOf(location.plainName), EVERYTHING] : [EVERYTHING]
  const ids = first.concat(groups.map(groupIdOf), tags.map(tagIdOf))
  return { set: new TagSet(ids), builtIn: ids.length - tags.length }
}

/** One call of a job's `generate`. */
export class Run<T> implements Generation<T> {
  readonly startedAt: Tick = tick()
  recentlyInvalidated = false
  isBackground = false
  refusal: string | undefined
  hasTooManyTags = false
  /** When the generator returned. Its value's ttl counts from then, however long the store takes. */
  endTime: number | undefined
  leaveSlot: Generation<T>['leaveSlot']
  /** These three are for `nested`. */
  sources: Sources | undefined
  reusesPrevious = false
  onAbort: (() => void) | undefined
  /** All its tags, once some have been added. */
  private tagIds: Set<string> | undefined
  private tagSet: TagSet
  private controller: AbortController | undefined

  constructor(
    readonly job: Job<T>,
    readonly location: Location,
    private readonly named: NamedTags,
    readonly previous: Copy<T> | undefined,
    readonly startTime: number,
  ) {
    this.tagSet = named.set
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController()
    return this.controller.signal
  }

  get isAborted(): boolean {
    return this.controller?.signal.aborted ?? false
  }

  get tags(): TagSet {
    if (this.tagIds && this.tagIds.size > this.tagSet.ids.length) this.tagSet = new TagSet([...this.tagIds])
    return this.tagSet
  }

  addTags(tags: readonly string[]): void {
    if (tags.length > 0) this.hasTooManyTags ||= this.addTagIds(new Set(tags.map(tagIdOf))) > MAX_TAGS
  }

  /** Returns how many tags count towards the limit with these. If that is too many, none is added. */
  addTagIds(ids: ReadonlySet<string>): number {
    this.tagIds ??= new Set(this.tagSet.ids)
    const { tagIds } = this
    const added = [...ids].filter((id) => !tagIds.has(id))
    const count = tagIds.size + added.length - this.named.builtIn
    if (count <= MAX_TAGS) for (const id of added) tagIds.add(id)
    return count
  }

  renewsPrevious(): void {
    this.reusesPrevious = true
  }

  abort(reason: Error): void {
    this.controller ??= new AbortController()
    this.controller.abort(reason)
    this.onAbort?.()
  }

  /** By its tags so far, and by the entries that it has read. */
  lagEnds(): LagEnds {
    const { policy } = this.job
    const own = policy.replicaLag === 0 ? NO_LAG : lagEndsOf(policy, this.location, this.tags, this.startTime)
    return this.sources ? { hard: Math.min(own.hard, this.sources.goneAt), soft: own.soft } : own
  }

  /** By the invalidations that this process has learnt of since it began. That has to do if the result is not stored. */
  localValidity(): Validity {
    return this.location.validitySince(this.startedAt, this.tags)
  }
}
