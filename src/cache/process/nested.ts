import { inspect } from 'node:util'
import { BusyLists } from '../../base/busy-map'
import { Cycle } from '../../base/errors'
import type { Logger } from '../../base/logger'
import type { Runtime } from '../../base/runtime'
import { shortened } from '../../base/warn'
import { dependentsTagOf, tagIdOf } from '../format/names'
import type { Entry, Job, Product } from '../job'
import { MAX_TAGS } from '../policy'
import type { Location, Server } from '../protocol/servers'
import type { Caller } from './caller'
import { Copy } from './copies'
import type { Direct } from './direct'
import { namedTagsOf, Run, type Sources } from './run'
import type { Scope } from './scope'

/**
 * Each key of a batch stores and checks every tag that its `load` read. So that the cost is not keys times tags without
 * bound, a batch may have so many in all, or else so many for each key.
 */
const TAGS_PER_BATCH = 100_000
const TAGS_PER_BATCH_KEY = 100

/** What one generator, or one `load` for all its keys, has read from the cache so far. */
class Reads implements Sources {
  readonly tagIds = new Set<string>()
  staleAt = Infinity
  goneAt = Infinity
  areConfirmed = true
  areStorable = true
  hasTooManyTags = false
  /** The keys that it is waiting for, each with a count of the calls. */
  readonly awaited = new Map<string, number>()

  add(tagIds: Iterable<string>, staleAt = Infinity, theirSources?: Sources): void {
    for (const tagId of tagIds) this.tagIds.add(tagId)
    this.staleAt = Math.min(this.staleAt, staleAt, theirSources?.staleAt ?? Infinity)
    this.goneAt = Math.min(this.goneAt, theirSources?.goneAt ?? Infinity)
    this.areConfirmed &&= theirSources?.areConfirmed !== false
    this.areStorable &&= theirSources?.areStorable !== false
  }

  /** It got a value or an error that `server` could not confirm. */
  addUnconfirmed({ outageTag }: Server): void {
    this.areConfirmed = false
    this.tagIds.add(outageTag)
  }

  countWait(key: string, change: 1 | -1): void {
    const count = (this.awaited.get(key) ?? 0) + change
    if (count > 0) this.awaited.set(key, count)
    else this.awaited.delete(key)
  }
}

interface Running {
  readonly run: Run<unknown>
  readonly reads: Reads
}

/**
 * The `nested` option. An entry takes the tags of each entry that its generator read, and one that stands for that
 * entry's key. It is fresh no longer than they are. The rest of the cache sees this only as a run's `sources`.
 */
export class Nested {
  private readonly byScope = new WeakMap<Scope, Reads>()
  /** The generations that others may be waiting for, by key. */
  private readonly running = new BusyLists<Running>()

  constructor(
    private readonly runtime: Runtime,
    private readonly log: Logger,
  ) {}

  /** Calls a generator in `scope`, and gives its run the sources that it read. `outer` is the scope of its caller. */
  async generate(run: Run<unknown>, scope: Scope, outer: Scope | undefined): Promise<Product | undefined> {
    const { job } = run
    const running = { run, reads: this.readsOf(scope) }
    const unlist = (): void => this.running.remove(job.key, running)
    this.running.add(job.key, running)
    run.onAbort = unlist
    let product: Product | undefined
    try {
      product = await job.generate(run)
    } finally {
      unlist()
      this.inherit(run, running.reads, scope.keys)
    }
    if (outer) {
      // The outer generator may get the product without a cache read, as an injected request gets its response.
      const reads = this.readsOf(outer)
      reads.add(run.tags.ids, this.runtime.now() + (product?.ttl ?? job.policy.ttl), run.sources)
      reads.areStorable &&= product?.body !== undefined && product.use !== 'withhold' && !run.hasTooManyTags
    }
    return product
  }

  /** Makes `scope` depend on the caller's key, even if `ask` fails or finds nothing: its generator may go on without it. */
  async read<T, Answer extends { readonly entry: Entry<T> | undefined }>(
    scope: Scope,
    caller: Caller<T>,
    location: Location,
    ask: () => Promise<Answer>,
  ): Promise<Answer> {
    const { key, policy } = caller.job
    const reads = this.readsOf(scope)
    reads.add([dependentsTagOf(location.plainName), ...policy.tags.map(tagIdOf)])
    reads.countWait(key, 1)
    try {
      const answer = await ask()
      const { entry } = answer
      if (entry instanceof Copy) {
        reads.add(entry.tags.ids, entry.staleAt)
        reads.goneAt = Math.min(reads.goneAt, entry.goneAt)
        reads.areStorable &&= entry.kind !== 'skipped'
        if (!entry.head) reads.addUnconfirmed(entry.location.server)
      }
      return answer
    } catch (error) {
      // What is made from an error depends on all that the error did, and lasts no longer than the value would have.
      reads.add(caller.failure?.tags?.ids ?? [], this.runtime.now() + policy.ttl, caller.failure?.sources)
      reads.goneAt = Math.min(reads.goneAt, caller.failure?.goneAt ?? Infinity)
      throw error
    } finally {
      reads.countWait(key, -1)
      if (caller.view && !caller.view.found) reads.addUnconfirmed(location.server)
    }
  }

  /** Makes `scope` depend on a key whose generator is run outside the cache. It returns what follows that run. */
  bypass(scope: Scope, job: Job<unknown>, location: Location): Pick<Direct, 'addTags' | 'onEnd'> {
    const { policy } = job
    const reads = this.readsOf(scope)
    const run = new Run(job, location, namedTagsOf(job, location), undefined, this.runtime.now())
    reads.add([dependentsTagOf(location.plainName), ...policy.tags.map(tagIdOf)], run.startTime + policy.ttl)
    return {
      addTags(tags) {
        run.addTags(tags)
        reads.add(tags.map(tagIdOf))
      },
      onEnd: (product) => {
        const { hard, soft } = run.lagEnds()
        reads.staleAt = Math.min(reads.staleAt, soft, this.runtime.now() + (product?.ttl ?? Infinity))
        reads.areStorable &&= product?.use !== 'skip'
        reads.goneAt = Math.min(reads.goneAt, hard)
      },
    }
  }

  /** Whether `scope` generates `key` and no other. */
  isOnlyKeyOf(scope: Scope, key: string): boolean {
    return scope.keys === 1 && this.running.of(key).some(({ reads }) => reads === this.byScope.get(scope))
  }

  /** The error for asking for `key` from `scope`, if its generation is that scope's, or waits for it through others. */
  cycleTo(key: string, scope: Scope): Error | undefined {
    const path = this.pathFrom(key, this.readsOf(scope), new Set())
    if (!path) return undefined
    const names = path.map(({ job: { subject } }) => subject.route ?? shortened(inspect(subject.key)))
    return new Cycle([...names, names[0]].join(' → '))
  }

  private pathFrom(key: string, goal: Reads, seen: Set<Reads>): Run<unknown>[] | undefined {
    for (const { run, reads } of this.running.of(key)) {
      if (reads === goal) return [run]
      if (seen.has(reads)) continue
      seen.add(reads)
      for (const next of reads.awaited.keys()) {
        const rest = this.pathFrom(next, goal, seen)
        if (rest) return [run, ...rest]
      }
    }
    return undefined
  }

  private inherit(run: Run<unknown>, reads: Reads, keys: number): void {
    if (run.reusesPrevious && run.previous) reads.add(run.previous.tags.ids)
    if (reads.tagIds.size === 0) return
    run.sources = reads
    // The keys of a batch share `reads`. Once one has too many tags, the rest are spared the work and the warning.
    if (reads.hasTooManyTags) return
    const limit = Math.min(MAX_TAGS, Math.max(TAGS_PER_BATCH_KEY, Math.floor(TAGS_PER_BATCH / keys)))
    // The one that is taken off is the namespace's tag, which every entry has anyway.
    const fitsBatch = limit === MAX_TAGS || reads.tagIds.size - 1 <= limit
    if (fitsBatch && run.addTagIds(reads.tagIds) <= MAX_TAGS) return
    reads.hasTooManyTags = true
    reads.areStorable = false
    this.log.warn({ ...run.job.subject, limit }, 'dogpile: a value is made from too many entries and tags')
  }

  private readsOf(scope: Scope): Reads {
    const reads = this.byScope.get(scope) ?? new Reads()
    this.byScope.set(scope, reads)
    return reads
  }
}
