import { BusyMap } from '../../base/busy-map'
import type { Tick } from '../../base/tick'
import type { Item } from '../../store/operation'
import type { Context } from '../context'
import type { Standing } from '../invalidation/standing'
import type { TagSet } from '../invalidation/tag-set'
import type { Job } from '../job'
import { type Copies, sizeOf } from '../local/copies'
import { Copy, type Origin } from '../local/copy'
import type { Place, Server, Servers } from '../servers'
import { keepChunksWarm, readChunks } from './chunks'
import { bodyIn, hasTtl, type StoredHead } from './head'
import { KnownHeads } from './known-heads'
import { Snapshot } from './snapshot'

/** What a key held at some moment after the caller arrived. Nothing in it was invalidated before then. */
export interface View<T = unknown> {
  readonly place: Place
  /** Undefined if the store can't be used for this key now. */
  readonly snapshot: Snapshot | undefined
  /** Undefined if there is no valid one. */
  readonly head: StoredHead | undefined
  readonly copy: Copy<T> | undefined
  /** The id of a head that is there, but invalidated. */
  readonly voidHeadId?: string | undefined
}

/** Who reads. */
export interface Asker<T> {
  readonly job: Job<T>
  readonly key: string
  /** The tags that the entry is likely to have. Read along with the head, they save a round trip. */
  tags(): TagSet
}

/** Reads keys from the store, and keeps the local copies in step with what it finds. */
export class Reader {
  private unsent: Map<string, Promise<View>> | undefined
  private readonly heads: KnownHeads | undefined
  private readonly loading = new BusyMap<string, Promise<Copy | undefined>>()

  constructor(
    private readonly context: Context,
    private readonly servers: Servers,
    private readonly copies: Copies,
  ) {
    this.heads = copies.areKept ? undefined : new KnownHeads()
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
    return { place, snapshot: undefined, head: undefined, copy: this.byTheNews(this.copies.get<T>(place.key), place) }
  }

  private async fetch<T>(
    { job, key }: Asker<T>,
    known: Copy<T> | undefined,
    place: Place,
    asked: TagSet,
  ): Promise<View<T>> {
    const { runtime } = this.context
    const { server } = place
    const now = runtime.now()
    try {
      const snapshot = new Snapshot(place, asked.ids)
      await snapshot.answered
      const head = snapshot.head(known?.head ?? this.heads?.headOf(key, snapshot.item))
      if (known && !known.head) await server.changes.checkIfMissing()
      const standing = head && (this.standingAtOnce(server, head, snapshot) ?? (await this.readRest(server, head)))
      if (!head || standing === 'void')
        return { place, snapshot, head: undefined, copy: this.unshared(place, snapshot, now), voidHeadId: head?.id }

      let copy = known?.head?.id === head.id && known.place === place ? known : undefined
      if (head.chunks && copy?.wasReadLately(now) === false) keepChunksWarm(server.link, this.context.names, head)
      if (!copy) {
        const unshared = this.unshared<T>(place, snapshot, now)
        if (!head.times || (unshared && unshared.createdAt >= head.times.createdAt)) {
          return { place, snapshot, head, copy: unshared }
        }
        const tags = asked.sameOrNew(head.tags.map((tag) => tag[0]))
        const origin = { place, head, tags, times: head.times, kind: head.kind }
        this.heads?.note(origin, snapshot.item as Item)
        copy = head.chunks
          ? await this.load(job, origin, head, snapshot.askedAt)
          : this.copyOf(job, origin, snapshot.askedAt, bodyIn(snapshot.item?.value as Buffer))
        if (!copy) return { place, snapshot, head, copy: unshared }
      }
      copy.noteValid(snapshot.askedAt, now)
      const timeLeft = standing === 'stale' || head.soft ? 0 : timeLeftFor(head, server)
      if (timeLeft !== Infinity) copy.expireBy(runtime.now() + timeLeft)
      return { place, snapshot, head, copy }
    } catch (error) {
      server.report(error, job.subject)
      return this.offline(place)
    }
  }

  /** Undefined if the snapshot does not settle it. */
  private standingAtOnce({ link }: Server, head: StoredHead, { tags, bootId }: Snapshot): Standing | undefined {
    const standing = tags.standingOf(head.tags)
    // A proxy reads a tag; another process starts it and writes a head; the proxy reads that head, which looks void.
    if (standing === 'void') return link.isOrdered && bootId === link.bootId ? standing : undefined
    return needsMarker(head, link.time() !== undefined) ? undefined : standing
  }

  /** Reads all that `head` depends on. That was written before it, so whatever is missing now has gone. */
  private async readRest({ link, tags }: Server, head: StoredHead): Promise<Standing> {
    const marker = needsMarker(head, link.time() !== undefined)
      ? link.get(this.context.names.marker(head.id))
      : undefined
    const reads = tags.read(head.tags.map((tag) => tag[0]))
    await (marker ?? reads).answered
    const standing = reads.standingOf(head.tags) ?? 'void'
    return standing === 'valid' && marker && !marker.result ? 'stale' : standing
  }

  /** The copy that this process made while the store would not take it. Any other that predates the read is dropped. */
  private unshared<T>(place: Place, { askedAt }: Snapshot, now: number): Copy<T> | undefined {
    const copy = this.copies.get<T>(place.key)
    if (copy && !copy.head && this.byTheNews(copy, place)) {
      copy.noteValid(copy.validAt, now)
      return copy
    }
    if (copy && copy.validAt < askedAt) this.copies.drop(place.key)
    return undefined
  }

  private byTheNews<T>(copy: Copy<T> | undefined, { server }: Place): Copy<T> | undefined {
    const standing = copy?.place.server === server ? copy.standing() : 'void'
    if (standing === 'stale') copy?.expireBy(this.context.runtime.now())
    return standing === 'void' ? undefined : copy
  }

  /** One download serves every read that finds the same head meanwhile. */
  private load<T>(job: Job<T>, origin: Origin, head: StoredHead, askedAt: Tick): Promise<Copy<T> | undefined> {
    let loading = this.loading.get(head.id) as Promise<Copy<T> | undefined> | undefined
    if (!loading) {
      loading = readChunks(origin.place.server.link, this.context.names, head)
        .then((body) => body && this.copyOf(job, origin, askedAt, body))
        .finally(() => this.loading.delete(head.id))
      this.loading.set(head.id, loading)
    }
    return loading
  }

  /** Opens a body, and keeps it unless a later read or write has left a copy meanwhile. */
  private copyOf<T>(job: Job<T>, origin: Origin, askedAt: Tick, body: Buffer): Copy<T> | undefined {
    const { copies, context } = this
    const { place, tags } = origin
    const size = sizeOf(job, place, tags.ids.length, body)
    const isKept = (copies.get(place.key)?.validAt ?? 0) <= askedAt && copies.admits(place, size)
    try {
      const copy = new Copy(origin, { value: job.open(body, isKept), size }, context.runtime.now())
      if (isKept) copies.keep(copy)
      return copy
    } catch (err) {
      context.log.warn({ err, ...job.subject }, 'dogpile: a stored value could not be opened; it is a miss')
      return undefined
    }
  }
}

/** Where writer or reader does not know the server's clock, an item that expires with the ttl has to tell. */
function needsMarker(head: StoredHead, knowsServerTime: boolean): boolean {
  return hasTtl(head.kind, head.times) && (head.freshUntil === undefined || !knowsServerTime)
}

/** The longest that `head` may yet be fresh by the server's clock, which bounds what a wrong one of ours can do. */
function timeLeftFor({ freshUntil }: StoredHead, { link }: Server): number {
  return freshUntil === undefined ? Infinity : freshUntil - (link.time()?.earliest ?? -Infinity)
}
