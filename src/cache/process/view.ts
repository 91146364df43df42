import { bodyIn, hasBody } from '../format/head'
import type { Job } from '../job'
import { readChunks, touchChunks } from '../protocol/chunks'
import { type Found, read } from '../protocol/read'
import type { Location } from '../protocol/servers'
import type { TagSet } from '../protocol/tags'
import { Copy, sizeOf } from './copies'
import { type Core, reportStoreError } from './core'

/** What a key held at some moment after the caller arrived. Nothing in it was invalidated before then. */
export interface View<T = unknown> {
  readonly location: Location
  /** Undefined if the store can't be used for this key now. */
  readonly found: Found | undefined
  /** The value, fresh or stale: the store's, or a local-only one of this process. */
  readonly copy: Copy<T> | undefined
}

interface Reader<T> {
  readonly job: Job<T>
  readonly key: string
  /** The tags that the entry is likely to have. Reading them along with the head saves a round trip. */
  tagsAt(location: Location): { readonly set: TagSet }
}

/**
 * Reads a key from the store, and brings its local copy into line with that. Callers share a read only until the end of
 * the turn, when it is sent: whoever arrives later may have come after an invalidation.
 */
export function readView<T>(core: Core, reader: Reader<T>): Promise<View<T>> {
  const start = (): Promise<View<T>> => {
    const known = core.copies.get<T>(reader.key)
    const location = core.servers.locate(reader.key, known?.location)
    // The job's own `tags` may throw. That happens here, so that no other caller shares the error.
    return fetch(core, reader.job, location, known, known?.tags ?? reader.tagsAt(location).set)
  }
  return core.reads.shareThisTurn(reader.key, start)
}

/** The key's local copy, unless this process knows that it was invalidated. It is all there is without the store. */
export function localCopy<T>({ copies, runtime }: Core, { key, server }: Location): Copy<T> | undefined {
  const copy = copies.get<T>(key)
  const validity = copy?.location.server === server ? copy.localValidity() : 'invalid'
  if (validity === 'stale') copy?.expireBy(runtime.now())
  return validity === 'invalid' ? undefined : unlessGone(copy, runtime.now())
}

function unlessGone<T>(copy: Copy<T> | undefined, now: number): Copy<T> | undefined {
  return copy && now < copy.goneAt ? copy : undefined
}

async function fetch<T>(
  core: Core,
  job: Job<T>,
  location: Location,
  known: Copy<T> | undefined,
  tags: TagSet,
): Promise<View<T>> {
  const { server } = location
  const now = core.runtime.now()
  try {
    const found = await read(location, tags.ids, known?.head)
    const { head, snapshot } = found
    let copy = head && known?.head?.id === head.id && known.location === location ? known : undefined
    if (head && copy?.wasReadLately(now) === false) touchChunks(server, head)
    if (!copy) {
      const localOnly = dropUnlessLocalOnly<T>(core, found, now)
      if (hasBody(head) && !(localOnly && isBetter(localOnly, found, core.runtime.now()))) {
        copy = head.chunks
          ? await download(core, job, found, tags)
          : open(core, job, found, tags, bodyIn(snapshot.item?.value as Buffer))
      }
      if (!copy) return { location, found, copy: localOnly }
    }
    copy.noteValid(snapshot.askedAt, now)
    copy.expireBy(found.isStale && head ? core.notes.staleSince(location, head.id) : found.freshUntil)
    return { location, found, copy: unlessGone(copy, core.runtime.now()) }
  } catch (error) {
    reportStoreError(core, server, job.subject, error)
    return { location, found: undefined, copy: localCopy(core, location) }
  }
}

/** Drops a copy whose head is gone or replaced. A local-only one never had a head, and is returned if still valid. */
function dropUnlessLocalOnly<T>(core: Core, { snapshot }: Found, now: number): Copy<T> | undefined {
  const { location, askedAt } = snapshot
  const copy = core.copies.get<T>(location.key)
  if (copy && !copy.head && localCopy(core, location)) {
    copy.noteValid(copy.validAt, now)
    return copy
  }
  if (copy && copy.validAt < askedAt) core.copies.drop(location.key)
  return undefined
}

/** A local-only value beats an older one in the store, unless that is fresh and ours was softly invalidated. */
function isBetter(localOnly: Copy, { head, isStale, freshUntil }: Found, now: number): boolean {
  const isOutdated = !isStale && freshUntil > now && localOnly.localValidity() === 'stale'
  return localOnly.createdAt >= (head?.times?.createdAt ?? 0) && !isOutdated
}

/** One download serves every read that finds the same head meanwhile. Undefined if a chunk is missing or damaged. */
function download<T>(core: Core, job: Job<T>, found: Found, tags: TagSet): Promise<Copy<T> | undefined> | undefined {
  const { head, snapshot } = found
  if (!head) return undefined
  const start = (): Promise<Copy<T> | undefined> =>
    readChunks(snapshot.location.server, head).then((body) => body && open(core, job, found, tags, body))
  return core.reads.share(head.id, start, (downloading) => downloading)
}

/** Makes a copy of a body, and keeps it unless a later read or write has left one. Undefined if the job can't open it. */
function open<T>(core: Core, job: Job<T>, found: Found, likelyTags: TagSet, body: Buffer): Copy<T> | undefined {
  const { copies } = core
  const { head } = found
  const { location, askedAt } = found.snapshot
  if (!hasBody(head)) return undefined
  const tags = likelyTags.sameOrNew(head.tags)
  const size = sizeOf(job, location, tags, body)
  const isKept = (copies.get(location.key)?.validAt ?? 0) <= askedAt && copies.admits(location, size)
  try {
    const copy = new Copy(location, head, head.kind, head.times, tags, job.open(body, isKept), size, core.runtime.now())
    if (isKept) copies.set(copy)
    return copy
  } catch (err) {
    core.log.warn({ err, ...job.subject }, 'dogpile: a stored value could not be opened; it is a miss')
    return undefined
  }
}
