import type { Tick } from '../../base/tick'
import type { Head, StoredHead } from '../format/head'
import type { Product } from '../job'
import { NoRoomForChunks } from '../protocol/chunks'
import type { Committed, Lease, NewEntry } from '../protocol/lease'
import type { TagSet } from '../protocol/tags'
import { Copy, sizeOf } from './copies'
import { type Core, reportStoreError } from './core'
import type { Run } from './run'

/** A product with the policy applied, ready to be saved. */
export interface Prepared<T> extends Pick<NewEntry, 'kind' | 'body' | 'times'> {
  /** Fixed here, since a generator's stray timer may yet add to those of its run. */
  readonly tags: TagSet
  /** The opened body. There is one even for a value that is not to be stored. */
  readonly opened: { readonly value: T; readonly size: number } | undefined
}

export interface Saved<T> {
  /**
   * - `committed`: the store has it.
   * - `superseded`: an invalidation or another result came first.
   * - `unshared`: the store could not be used, so this process has it alone.
   */
  readonly status: 'committed' | 'superseded' | 'unshared'
  readonly copy: Copy<T> | undefined
  /** Later callers will find the value, in the store or among the local copies. */
  readonly isStored: boolean
  /** It is for callers who arrived before this, as far as the store has shown. */
  readonly validAt: Tick
}

/** Decides what kind of entry a product makes, and for how long. Throws if the job can't open its own product. */
export function prepare<T>(core: Core, run: Run<T>, product: Product, wasSet?: true): Prepared<T> {
  const { runtime, maxValueBytes } = core
  const { job, location, sources, tags } = run
  const { policy } = job
  const { body, use, staleTtl, staleIfError, keep } = product
  let { ttl = policy.ttl } = product
  let kind: Head['kind'] = 'stored'
  if (use === 'withhold' || !body) kind = 'withheld'
  else if (use === 'skip' || (use === undefined && ttl === 0 && keep === undefined)) kind = 'skipped'
  const isTooLarge = kind !== 'skipped' && body !== undefined && body.length > maxValueBytes
  if (isTooLarge) {
    core.log.warn(
      { ...job.subject, bytes: body.length, maxValueBytes },
      'dogpile: a value is larger than maxValueBytes',
    )
  }
  const isStorable = kind !== 'skipped' && !isTooLarge && sources?.areStorable !== false
  if (kind === 'stored' && !isStorable) kind = 'skipped'

  if (ttl > 0 && policy.jitter > 0) ttl *= 1 - policy.jitter * runtime.random()
  const createdAt = runtime.now()
  if (sources) ttl = Math.min(ttl, Math.max(0, sources.staleAt - createdAt))
  const life = ttl + Math.max(staleTtl ?? policy.staleTtl, staleIfError ?? policy.staleIfError, keep ?? 0)
  const times = { createdAt, took: Math.max(0, createdAt - run.startTime), ttl, life, staleTtl, staleIfError, wasSet }
  const opened = body && { value: job.open(body, core.copies.areKept), size: sizeOf(job, location, tags, body) }
  return { kind, body: isStorable ? body : undefined, times, tags, opened }
}

/** Commits a result if there is a `lease`, and updates the local copy. A failure of the store is reported, not thrown. */
export async function save<T>(
  core: Core,
  run: Run<T>,
  lease: Lease | undefined,
  prepared: Prepared<T>,
  resetsTag?: string,
): Promise<Saved<T>> {
  if (!lease) return keepUnshared(core, run, prepared)
  if (core.isClosed) return keep(core, run, prepared, undefined)
  const { job, location, sources, previous } = run
  const { kind, body, times } = prepared
  const entry: NewEntry = {
    kind,
    body,
    times,
    tagIds: prepared.tags.ids,
    inheritedTagIds: sources?.areStorable ? [...sources.tagIds] : [],
    replacesFresh: lease.head.kind === 'stored' && (previous?.isFresh(core.runtime.now()) ?? true),
    resetsTag,
  }
  try {
    if (!body || sources?.areConfirmed !== false) return keep(core, run, prepared, await lease.commit(entry))
  } catch (error) {
    reportStoreError(core, location.server, job.subject, error)
    if (error instanceof NoRoomForChunks) {
      core.log.warn(
        { ...job.subject, bytes: body?.length, server: location.server.name },
        'dogpile: a server has too little room for large items; each process keeps this value for itself',
      )
    }
  }
  // Tell other processes that the value can't be shared, if there is room for that, so that they don't wait in turn.
  if (kind === 'stored') await lease.commit({ ...entry, kind: 'skipped', body: undefined }).catch(() => {})
  return keepUnshared(core, run, prepared)
}

function keep<T>({ copies }: Core, run: Run<T>, prepared: Prepared<T>, committed: Committed | undefined): Saved<T> {
  const { location, startedAt } = run
  const { kind, body, times } = prepared
  const copy = copyOf(run, prepared, committed?.head)
  if (!committed) return { status: 'superseded', copy, isStored: false, validAt: startedAt }
  copy?.noteValid(committed.validAt, times.createdAt)
  if (committed.isStale) copy?.expireBy(times.createdAt)
  if (copy && body && copies.admits(location, copy.size)) copies.set(copy)
  else copies.drop(location.key)
  // The commit does not check the tags of sources that can't be stored.
  const validAt = run.sources?.areStorable === false ? startedAt : committed.validAt
  return { status: 'committed', copy, isStored: kind === 'stored', validAt }
}

/** The result was not stored, so check it against the invalidations that this process has seen. */
function keepUnshared<T>({ copies }: Core, run: Run<T>, prepared: Prepared<T>): Saved<T> {
  const { location, startedAt } = run
  const copy = copyOf(run, prepared, undefined)
  copy?.noteValid(startedAt)
  let isKept = false
  if (run.localValidity() !== 'invalid' && !isFromLaterRun(copies.get(location.key), run)) {
    if (copy && prepared.body) isKept = copies.set(copy)
    else copies.drop(location.key)
  }
  return { status: 'unshared', copy, isStored: isKept && prepared.kind === 'stored', validAt: startedAt }
}

/** An overdue generation must not replace the copy of the one that took over from it. */
function isFromLaterRun(copy: Copy | undefined, { previous, startedAt, startTime }: Run<unknown>): boolean {
  if (!copy || copy === previous || copy.validAt < startedAt) return false
  return copy.times.createdAt - copy.times.took >= startTime
}

function copyOf<T>({ location }: Run<T>, prepared: Prepared<T>, head: StoredHead | undefined): Copy<T> | undefined {
  const { kind, times, tags, opened } = prepared
  return opened && new Copy(location, head, kind, times, tags, opened.value, opened.size, times.createdAt)
}
