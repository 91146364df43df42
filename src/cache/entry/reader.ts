import type { Item } from '../../store/operation'
import type { Context } from '../context'
import type { TagSet } from '../invalidation/tag-set'
import type { Job } from '../job'
import type { Copies } from '../local/copies'
import type { Copy } from '../local/copy'
import type { Place, Servers } from '../servers'
import { keepChunksWarm } from './chunks'
import { bodyIn, type StoredHead } from './head'
import { KnownHeads } from './known-heads'
import { Opener } from './opener'
import { Snapshot } from './snapshot'
import { readVerdict, verdictIn } from './verdict'

/** What a key held at some moment after the caller arrived. Nothing in it was invalidated before then. */
export interface View<T = unknown> {
  readonly place: Place
  /** Undefined if the store can't be used for this key now. */
  readonly snapshot: Snapshot | undefined
  /** Undefined if there is no valid one. */
  readonly head: StoredHead | undefined
  readonly copy: Copy<T> | undefined
  /** The id of a head that is there, but invalidated. */
  readonly voidHeadId: string | undefined
}

/** Who reads. */
export interface Asker<T> {
  readonly job: Job<T>
  readonly key: string
  /** The tags that the entry is likely to have, `t:all` at least. Read along with the head, they save a round trip. */
  tags(): TagSet
}

/** Reads keys from the store, and keeps the local copies in step with what it finds. */
export class Reader {
  private unsent: Map<string, Promise<View>> | undefined
  private readonly heads: KnownHeads | undefined
  private readonly opener: Opener

  constructor(
    private readonly context: Context,
    private readonly servers: Servers,
    private readonly copies: Copies,
  ) {
    this.heads = copies.areKept ? undefined : new KnownHeads()
    this.opener = new Opener(context, copies)
  }

  /** A read is sent; the key is invalidated; B arrives. B must not have its result, so only unsent reads are shared. */
  read<T>(asker: Asker<T>): Promise<View<T>> {
    if (!this.unsent) {
      this.unsent = new Map()
      this.context.turn.atEnd(() => {
        this.unsent = undefined
      })
    }
    const shared = this.unsent.get(asker.key) as Promise<View<T>> | undefined
    if (shared) return shared
    const known = this.copies.get<T>(asker.key)
    const last = known ?? this.heads?.originOf(asker.key)
    // Not in `fetch`: if the job's own `tags` throws, nobody is to share that.
    const read = this.fetch(asker, known, this.servers.placeOf(asker.key, last?.place), last?.tags ?? asker.tags())
    this.unsent.set(asker.key, read)
    return read
  }

  /** What this process can tell without the store. */
  offline<T>(place: Place): View<T> {
    return viewOf(place, undefined, undefined, this.byTheNews(this.copies.get<T>(place.key), place))
  }

  private async fetch<T>(
    { job, key }: Asker<T>,
    known: Copy<T> | undefined,
    place: Place,
    asked: TagSet,
  ): Promise<View<T>> {
    const { context } = this
    const { server } = place
    const now = context.runtime.now()
    try {
      // The first round trip of a miss: get the head, the tags and the change log.
      let snapshot = Snapshot.read(place, asked.ids)
      await snapshot.answered
      if (server.changes.isMissing && !server.link.isDown) snapshot = await readOnceLogIsStarted(place, asked)
      const head = snapshot.head(known?.head ?? this.heads?.headOf(key, snapshot.item))
      if (!head) return this.withoutHead(place, snapshot, now)
      const verdict = verdictIn(context, server, head, snapshot) ?? (await readVerdict(context, server, head))
      if (verdict === 'void') return this.withoutHead(place, snapshot, now, head.id)

      let copy = known?.head?.id === head.id && known.place === place ? known : undefined
      if (head.chunks && copy?.wasReadLately(now) === false) keepChunksWarm(server.link, context.names, head)
      if (!copy) {
        // We have no copy, or another head has replaced that of ours.
        const unshared = this.dropUnlessUnshared<T>(place, snapshot, now)
        const opening =
          unshared && isBetter(unshared, head, verdict > context.runtime.now())
            ? undefined
            : this.open(job, place, asked, snapshot, head)
        copy = opening instanceof Promise ? await opening : opening
        if (!copy) return viewOf(place, snapshot, head, unshared)
      }
      copy.noteValid(snapshot.askedAt, now)
      copy.expireBy(verdict)
      return viewOf(place, snapshot, head, copy)
    } catch (error) {
      server.report(error, job.subject)
      return this.offline(place)
    }
  }

  /** The head is gone or void, which ends its local copy. */
  private withoutHead<T>(place: Place, snapshot: Snapshot, now: number, voidHeadId?: string): View<T> {
    return viewOf(place, snapshot, undefined, this.dropUnlessUnshared<T>(place, snapshot, now), voidHeadId)
  }

  /** A copy of what `head` holds. None if it holds no value. */
  private open<T>(
    job: Job<T>,
    place: Place,
    asked: TagSet,
    snapshot: Snapshot,
    head: StoredHead,
  ): Copy<T> | undefined | Promise<Copy<T> | undefined> {
    const { times, kind } = head
    if (!times) return undefined
    const origin = { place, head, tags: asked.sameOrNew(head.tags), times, kind }
    const item = snapshot.item as Item
    this.heads?.note(origin, item)
    return head.chunks
      ? this.opener.load(job, origin, snapshot.askedAt, head)
      : this.opener.open(job, origin, snapshot.askedAt, bodyIn(item.value))
  }

  /** Drops the copy from before the read. But one that this process made while the store would not take it is returned. */
  private dropUnlessUnshared<T>(place: Place, { askedAt }: Snapshot, now: number): Copy<T> | undefined {
    const copy = this.copies.get<T>(place.key)
    if (copy && !copy.head && this.byTheNews(copy, place)) {
      copy.noteValid(copy.validAt, now)
      return copy
    }
    if (copy && copy.validAt < askedAt) this.copies.drop(place.key)
    return undefined
  }

  private byTheNews<T>(copy: Copy<T> | undefined, { server }: Place): Copy<T> | undefined {
    const standing = copy?.place.server === server ? copy.standingByNews() : 'void'
    if (standing === 'stale') copy?.expireBy(this.context.runtime.now())
    return standing === 'void' ? undefined : copy
  }
}

/**
 * Reads again once a missing change log has been started, as on an empty server.
 *
 * A full server has no change log, and we keep a value or an error that it refused; it gains room, takes an invalidation,
 * and restarts; we again find no log, so nothing seems changed. A new log is a gap, and voids what we kept: so wait for it.
 */
async function readOnceLogIsStarted(place: Place, tags: TagSet): Promise<Snapshot> {
  await place.server.changes.whenStarted()
  const snapshot = Snapshot.read(place, tags.ids)
  await snapshot.answered
  return snapshot
}

/** An unshared value beats an older one in the store, unless a soft invalidation concerns it alone. */
function isBetter(unshared: Copy, { times }: StoredHead, isHeadFresh: boolean): boolean {
  return unshared.createdAt >= (times?.createdAt ?? 0) && !(isHeadFresh && unshared.standingByNews() === 'stale')
}

function viewOf<T>(
  place: Place,
  snapshot: Snapshot | undefined,
  head: StoredHead | undefined,
  copy: Copy<T> | undefined,
  voidHeadId?: string,
): View<T> {
  return { place, snapshot, head, copy, voidHeadId }
}
