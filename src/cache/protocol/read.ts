import { type Tick, tick } from '../../base/tick'
import type { Item, Operation } from '../../store/operation'
import { decodeHead, hasTtl, holdsHead, type StoredHead } from '../format/head'
import type { Location, Server } from './servers'
import type { TagReads, Validity } from './tags'

/** One round trip that reads a key's head, some tags and the change log. Await `answered` before looking. */
export class Snapshot {
  /** What it shows may have been invalidated at any moment since. */
  readonly askedAt: Tick
  readonly bootId: number | undefined
  readonly tags: TagReads
  private readonly headRead: Operation

  /** If a `write` of the head is given, its answer takes the place of that read. */
  constructor(
    readonly location: Location,
    tagIds: readonly string[],
    write?: Operation,
  ) {
    const { link, tags, changes } = location.server
    void changes.check()
    this.askedAt = tick()
    this.bootId = link.bootId
    this.headRead = write ?? link.get(location.name)
    this.tags = tags.read(tagIds)
  }

  get answered(): Promise<void> {
    return this.headRead.answered
  }

  /** Throws if the read failed. */
  get item(): Item | undefined {
    return this.headRead.item
  }

  /** Undefined if the item is missing or junk. Its tags are not checked. If it is `known`, it is not parsed again. */
  head(known: StoredHead | undefined): StoredHead | undefined {
    const { name } = this.location
    const bytes = this.item?.value
    return bytes && known && holdsHead(name, bytes, known) ? known : decodeHead(name, bytes)
  }

  /** The head, if it still has the id of `seen` and is not invalidated. All that head's tags must have been read. */
  stillHolds(seen: StoredHead): StoredHead | undefined {
    const head = this.head(seen)
    return head?.id === seen.id && this.tags.validityOf(head.tags) !== 'invalid' ? head : undefined
  }
}

/** What the store holds for a key. */
export interface Found {
  readonly snapshot: Snapshot
  /** Undefined if there is none, or it is invalidated. */
  readonly head: StoredHead | undefined
  /** A head that is there, but invalidated. */
  readonly invalidHead: StoredHead | undefined
  /** The head was softly invalidated, or the item that expires with its ttl (`Names.ttlMarker`) has gone. */
  readonly isStale: boolean
  /** When its ttl ends by the server's clock, converted to ours. That bounds what a wrong clock can do. */
  readonly freshUntil: number
}

/** Reads a key, in one round trip if `tagIds` are all the tags of its entry. Rejects if the store fails. */
export async function read(location: Location, tagIds: readonly string[], known?: StoredHead): Promise<Found> {
  const { server } = location
  const { link, changes } = server
  let snapshot = new Snapshot(location, tagIds)
  await snapshot.answered
  if (changes.isMissing && !link.isDown) {
    // A missing log may have been created, written and lost since the last read. Wait for a new one: it is a gap, which
    // drops what this process kept while the server was too full to have one.
    await changes.whenCreated()
    snapshot = new Snapshot(location, tagIds)
    await snapshot.answered
  }
  const head = snapshot.head(known)
  if (!head) return { snapshot, head, invalidHead: undefined, isStale: false, freshUntil: Infinity }

  const freshUntil = endOfTtl(server, head)
  let validity = snapshot.tags.validityOf(head.tags)
  // If the reads may have been reordered, a new head can look invalid beside tags that were read before it was written.
  const isSettled =
    validity === 'invalid' ? link.isUnbrokenSince(snapshot.bootId) : validity !== undefined && freshUntil !== undefined
  if (!isSettled) validity = await readValidity(server, head, freshUntil === undefined)
  const isInvalid = validity === 'invalid'
  return {
    snapshot,
    head: isInvalid ? undefined : head,
    invalidHead: isInvalid ? head : undefined,
    isStale: validity === 'stale' || head.soft,
    freshUntil: freshUntil ?? Infinity,
  }
}

/** Reads a head's own tags and marker. They were written before the head, so one that is missing now has gone. */
async function readValidity({ link, tags, context }: Server, head: StoredHead, hasMarker: boolean): Promise<Validity> {
  const marker = hasMarker ? link.get(context.names.ttlMarker(head.id)) : undefined
  const reads = tags.read(head.tags.map((tag) => tag[0]))
  await (marker ?? reads).answered
  const validity = reads.validityOf(head.tags) ?? 'invalid'
  return validity === 'valid' && marker && !marker.result ? 'stale' : validity
}

/** Undefined if the writer or this reader does not know the server's clock, so that the marker has to tell. */
function endOfTtl({ link, context }: Server, head: StoredHead): number | undefined {
  if (head.freshUntil === undefined) return hasTtl(head.kind, head.times) ? undefined : Infinity
  const time = link.time()
  return time && context.runtime.now() + (head.freshUntil - time.earliest)
}
