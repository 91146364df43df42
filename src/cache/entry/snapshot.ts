import { type Tick, tick } from '../../base/tick'
import type { Item, Operation } from '../../store/operation'
import type { TagReads } from '../invalidation/tags'
import type { Place } from '../servers'
import { decodeHead, holdsHead, type StoredHead } from './head'

/** What one round trip shows of a key: the item under its name, and some tags. Await `answered` before looking. */
export class Snapshot {
  /** What it shows may have been invalidated at any moment since. */
  readonly askedAt: Tick
  /** The server's, as it was asked for. */
  readonly bootId: number | undefined
  readonly tags: TagReads
  private readonly name: string
  private readonly headRead: Operation

  /** Gets the head, the tags and the change log. If a `write` of the head is given, its reply replaces that get. */
  static read(place: Place, tagIds: readonly string[], write?: Operation): Snapshot {
    return new Snapshot(place, tagIds, write)
  }

  private constructor({ name, server }: Place, tagIds: readonly string[], write: Operation | undefined) {
    const { link, tags, changes } = server
    // The change log comes along, so that every read keeps the process informed.
    void changes.check()
    this.askedAt = tick()
    this.bootId = link.bootId
    this.name = name
    this.headRead = write ?? link.get(name)
    this.tags = tags.read(tagIds)
  }

  get answered(): Promise<void> {
    return this.headRead.answered
  }

  /** Throws if the read failed. */
  get item(): Item | undefined {
    return this.headRead.item
  }

  /** Undefined if the item is missing or junk. Its tags may well make it void. One that is `known` is not parsed again. */
  head(known: StoredHead | undefined): StoredHead | undefined {
    const bytes = this.item?.value
    return bytes && known && holdsHead(this.name, bytes, known) ? known : decodeHead(this.name, bytes)
  }

  /** The key's head, if that still has the id of `seen` and is valid. It must have been taken with all that head's tags. */
  stillHolds(seen: StoredHead): StoredHead | undefined {
    const head = this.head(seen)
    return head?.id === seen.id && this.tags.standingOf(head.tags) !== 'void' ? head : undefined
  }
}
