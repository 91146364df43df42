import type { Tick } from '../../base/tick'
import type { Head, StoredHead, Times } from '../format/head'
import type { Product } from '../job'
import { MAX_TAGS } from '../policy'
import { NoRoomForChunks } from '../protocol/chunks'
import type { Committed, Lease, NewEntry } from '../protocol/lease'
import type { TagSet } from '../protocol/tags'
import { Copy, sizeOf } from './copies'
import { type Core, reportStoreError } from './core'
import type { LagEnds } from './lag'
import type { Run } from './run'

/** A product with the policy applied, ready to be saved. */
export interface Prepared<T> extends Pick<NewEntry, 'kind' | 'body' | 'times'> {
  /** Fixed here, since a generator's stray timer may yet add to those of its run. */
  readonly tags: TagSet
  /** Why it is not to be stored, if it is not. */
  readonly reason: string | undefined
  /** The opened body. There is one even for a value that is not to be stored. */
  readonly opened: { readonly value: T; readonly size: number } | undefined
}

export interface Saved<T> {
  /**
   * - `committed`: the store has it.
   * - `superseded`: an invalidation or another result came first.
   * - `localOnly`: the store could not be used, so this process has it alone.
   */
  readonly status: 'committed' | 'superseded' | 'localOnly'
  readonly copy: Copy<T> | undefined
  /** Later callers will find the value, in the store or among the local copies. */
  readonly isStored: boolean
  /** It is for callers who arrived before this, as far as the store has shown. */
  readonly validAt: Tick
}

/** Decides what kind of entry a product makes, and for how long. Throws if the job can't open its own product. */
export function prepare<T>(core: Core, run: Run<T>, product: Product, lagEnds: LagEnds, wasSet?: true): Prepared<T> {
  const { job, location, tags } = run
  const { body, use, ttl = job.policy.ttl, keep } = product
  let kind: Head['kind'] = 'stored'
  let reason: string | undefined
  if (use === 'withhold' || !body) [kind, reason] = ['withheld', run.refusal ?? 'not-shared']
  else if (use === 'skip') [kind, reason] = ['skipped', 'skip']
  else if (use === undefined && ttl === 0 && keep === undefined) [kind, reason] = ['skipped', 'ttl']
  const obstacle = body && kind !== 'skipped' ? obstacleTo(core, run, body) : undefined
  if (obstacle && kind === 'stored') [kind, reason] = ['skipped', obstacle]

  const times = timesOf(core, run, product, lagEnds, wasSet)
  const opened = body && { value: job.open(body, core.copies.areKept), size: sizeOf(job, location, tags, body) }
  return { kind, reason, body: obstacle || kind === 'skipped' ? undefined : body, times, tags, opened }
}

/** Why a body can't be stored, if it can't. Its caller still gets it. */
function obstacleTo({ limitedLog, maxValueBytes }: Core, run: Run<unknown>, body: Buffer): string | undefined {
  const { subject } = run.job
  if (body.length > maxValueBytes) {
    limitedLog.warn({ ...subject, bytes: body.length, maxValueBytes }, 'dogpile: a value is larger than maxValueBytes')
    return 'too-large'
  }
  if (run.hasTooManyTags) {
    limitedLog.warn({ ...subject, limit: MAX_TAGS }, 'dogpile: a value has too many tags, and is not stored')
    return 'tags'
  }
  return run.sources?.areStorable === false ? 'nested' : undefined
}

function timesOf(
  { runtime }: Core,
  { job: { policy }, sources, startTime, endTime }: Run<unknown>,
  { ttl = policy.ttl, staleTtl, staleIfError, keep }: Product,
  lagEnds: LagEnds,
  wasSet: true | undefined,
): Times {
  if (ttl > 0 && policy.jitter > 0) ttl *= 1 - policy.jitter * runtime.random()
  const createdAt = endTime ?? runtime.now()
  const took = Math.max(0, createdAt - startTime)
  ttl = Math.min(ttl, Math.max(0, Math.min(sources?.staleAt ?? Infinity, lagEnds.soft, lagEnds.hard) - createdAt))
  if (lagEnds.hard < Infinity)
    return { createdAt, took, ttl, life: Math.max(0, ttl), staleTtl: 0, staleIfError: 0, wasSet, isLagging: true }
  const life = ttl + Math.max(staleTtl ?? policy.staleTtl, staleIfError ?? policy.staleIfError, keep ?? 0)
  return { createdAt, took, ttl, life, staleTtl, staleIfError, wasSet }
}

/** Commits a result if there is a `lease`, and updates the local copy. A failure of the store is reported, not thrown. */
export async function save<T>(
  core: Core,
  run: Run<T>,
  lease: Lease | undefined,
  prepared: Prepared<T>,
  resetsTag?: string,
): Promise<Saved<T>> {
  if (!lease) return keepLocalOnly(core, run, prepared)
  if (core.isClosed) return keep(core, run, prepared, undefined)
  const { job, location, sources, previous } = run
  const { kind, body, times } = prepared
  const entry: NewEntry = {
    kind,
    body,
    times,
    tagIds: prepared.tags.ids,
    inheritedTagIds: sources?.areStorable ? [...sources.tagIds] : [],
    // A value that this caller could not use may be fresh for others, unless it was lagging and is gone.
    replacesFresh:
      lease.head.kind === 'stored' && (previous?.isFresh(core.runtime.now()) ?? !lease.head.times?.isLagging),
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
  return keepLocalOnly(core, run, prepared)
}

function keep<T>({ copies }: Core, run: Run<T>, prepared: Prepared<T>, committed: Committed | undefined): Saved<T> {
  const { location, startedAt } = run
  const { kind, body, times } = prepared
  const copy = copyOf(run, prepared, committed?.head)
  if (copy) copy.wasOvertaken = !committed || committed.isStale
  if (!committed) return { status: 'superseded', copy, isStored: false, validAt: startedAt }
  copy?.noteValid(committed.validAt, times.createdAt)
  if (committed.isStale) copy?.expireBy(times.createdAt)
  if (copy && body && copies.admits(location, copy.size)) copies.set(copy)
  else copies.drop(location.key)
  // The commit does not check tags that the entry could not take.
  const validAt = run.sources?.areStorable === false || run.hasTooManyTags ? startedAt : committed.validAt
  return { status: 'committed', copy, isStored: kind === 'stored', validAt }
}

/** The result was not stored, so check it against the invalidations that this process has seen. */
function keepLocalOnly<T>({ copies }: Core, run: Run<T>, prepared: Prepared<T>): Saved<T> {
  const { location, startedAt } = run
  const copy = copyOf(run, prepared, undefined)
  copy?.noteValid(startedAt)
  const isInvalid = run.localValidity() === 'invalid'
  if (copy) copy.wasOvertaken = isInvalid
  let isKept = false
  if (!isInvalid && !isFromLaterRun(copies.get(location.key), run)) {
    if (copy && prepared.body) isKept = copies.set(copy)
    else copies.drop(location.key)
  }
  return { status: 'localOnly', copy, isStored: isKept && prepared.kind === 'stored', validAt: startedAt }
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
