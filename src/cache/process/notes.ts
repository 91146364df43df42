import { LRUCache } from 'lru-cache'
import type { Cancel, Runtime } from '../../base/runtime'
import type { Tick } from '../../base/tick'
import type { Head } from '../format/head'
import type { Policy } from '../policy'
import type { Location, Server } from '../protocol/servers'
import type { TagSet } from '../protocol/tags'
import type { Failure, Run } from './run'

const MAX_KEYS = 10_000
const WITHHELD_FOR = 5000

interface RecentError {
  readonly failure: Failure
  readonly server: Server
  readonly tags: TagSet
  readonly startedAt: Tick
  readonly time: number
  readonly errorTtl: number
  readonly cancel: Cancel
}

interface Note {
  /** For `errorTtl`: the last error, where there was no old value. */
  error?: RecentError | undefined
  /** When a result was for its own caller alone, and the store could not be told. */
  withheldTime?: number | undefined
  /** When this process first found a head softly invalidated. */
  stale?: { headId: string; time: number }
}

/** What this process remembers of a key apart from its value, and so even with `local: false`. */
export class Notes {
  /** Bounded by size, since `max` would allocate room for all keys at once. */
  private readonly byName = new LRUCache<string, Note>({
    maxSize: MAX_KEYS,
    sizeCalculation: () => 1,
    dispose: (note) => note.error?.cancel(),
  })

  constructor(private readonly runtime: Runtime) {}

  noteError({ location, job, startedAt, tags }: Run<unknown>, failure: Failure): void {
    const errorTtl = Math.min(job.policy.errorTtl, (failure.goneAt ?? Infinity) - this.runtime.now())
    if (errorTtl <= 0) return
    const note = this.of(location)
    note.error?.cancel()
    // Drop it on time, and not at the next look: an error's stack can keep a whole request alive.
    const cancel = this.runtime.after(errorTtl, () => forgetError(note), { unref: true })
    note.error = { failure, server: location.server, tags, startedAt, time: this.runtime.now(), errorTtl, cancel }
  }

  /** Ask after a read of the key, which brings other processes' invalidations. */
  recentError(location: Location, policy: Policy): Failure | undefined {
    const error = policy.errorTtl > 0 ? this.find(location)?.error : undefined
    if (error?.server !== location.server) return undefined
    const age = this.runtime.now() - error.time
    const isRecent = age >= 0 && age < Math.min(error.errorTtl, policy.errorTtl)
    return isRecent && location.validitySince(error.startedAt, error.tags) === 'valid' ? error.failure : undefined
  }

  noteResult(location: Location, kind: Head['kind'], isStored: boolean): void {
    const isWithheld = kind === 'withheld' && !isStored
    const note = isWithheld ? this.of(location) : this.find(location)
    if (!note) return
    forgetError(note)
    note.withheldTime = isWithheld ? this.runtime.now() : undefined
  }

  /** Whether the key's last result was for its own caller alone. Each caller then generates, and none waits. */
  wasWithheld(location: Location, head: Head | undefined): boolean {
    if (head?.kind === 'withheld' || head?.kind === 'stored') return head.kind === 'withheld'
    const time = this.find(location)?.withheldTime
    return time !== undefined && this.runtime.now() - time < WITHHELD_FOR
  }

  /** The store does not say when a head was softly invalidated, so the stale windows run from when we first saw that. */
  staleSince(location: Location, headId: string): number {
    const note = this.of(location)
    const now = this.runtime.now()
    if (note.stale?.headId !== headId || note.stale.time > now) note.stale = { headId, time: now }
    return note.stale.time
  }

  close(): void {
    this.byName.clear()
  }

  private find({ name }: Location): Note | undefined {
    return this.byName.size === 0 ? undefined : this.byName.get(name)
  }

  private of(location: Location): Note {
    const note = this.find(location) ?? {}
    this.byName.set(location.name, note)
    return note
  }
}

function forgetError(note: Note): void {
  note.error?.cancel()
  note.error = undefined
}
