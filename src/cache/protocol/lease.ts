import { type Tick, tick } from '../../base/tick'
import { type Item, type Operation, type Read, StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import {
  decodeHead,
  encodeHead,
  type Head,
  hasBody,
  hasTtl,
  type StoredHead,
  type TagVersions,
  type Times,
} from '../format/head'
import { deleteChunks, NoRoomForChunks, writeChunks } from './chunks'
import { collectGarbage } from './garbage'
import type { Lock } from './lock'
import { Snapshot } from './read'
import type { Location, Server } from './servers'
import { hasSameIds, type Validity, worseOf } from './tags'

/** What the claim saw, just before the generation began. */
interface Claimed {
  readonly snapshot: Snapshot
  readonly head: StoredHead
  readonly versions: TagVersions
  /** The number of the journal's last line. */
  readonly lastLine: string
  /** The tags whose counters the claim created. */
  readonly created: ReadonlyMap<string, unknown>
  readonly lock: Lock | undefined
  /** How long a head with no value to serve is kept, for the next generation to write against. */
  readonly emptyLife: number
}

/** What is to become of a key. */
export interface NewEntry {
  readonly kind: Head['kind']
  readonly body: Buffer | undefined
  readonly times: Times
  readonly tagIds: readonly string[]
  /** With `nested`, the tags of the entries that it was made from. */
  readonly inheritedTagIds: readonly string[]
  /** Other processes may have fresh copies of the old value, and have to be told of the new one. */
  readonly replacesFresh: boolean
  /** A tag that gets a new counter along with the head, which invalidates every other entry that has it. */
  readonly resetsTag: string | undefined
}

/** The store holds the entry under `head`. No hard invalidation that had resolved by `validAt` concerns it. */
export interface Committed {
  readonly head: StoredHead
  readonly isStale: boolean
  readonly validAt: Tick
}

const TRIES = 4
/** About what a head takes besides its body, and for each tag. */
const FIELD_BYTES = 400
const TAG_BYTES = 48
const LEAST_ITEM_LIMIT = 512
const TTL_MARKER = Buffer.from('1')

/**
 * The right to store one result, on condition that nothing has invalidated the key since the claim. After a `delete`
 * the head is gone, so the `cas` fails. After the invalidation of a tag, the new head has that tag's old version, so
 * every reader finds it invalid.
 *
 * A lease is not the lock, has no timer, and has nothing to do with `leaseTime`. The lock only saves work; the lease is what keeps old data out of the store.
 */
export class Lease {
  /** The head that is to be replaced. */
  readonly head: StoredHead
  private readonly location: Location
  private readonly server: Server
  private item: Item
  /** The key, or a tag that the generator added, has been softly invalidated since the claim. */
  private isStale = false
  private isReplaced = false
  private lastWrite: Operation<boolean> | undefined
  private resetVersions: TagVersions | undefined

  constructor(private readonly claimed: Claimed) {
    this.head = claimed.head
    this.location = claimed.snapshot.location
    this.server = this.location.server
    this.item = claimed.snapshot.item as Item
  }

  get hasReplacedHead(): boolean {
    return this.isReplaced
  }

  /** The third round trip of a miss. Undefined if an invalidation or another result came first. Rejects if the store fails. */
  async commit(entry: NewEntry): Promise<Committed | undefined> {
    const { server, location, head: old } = this
    const { link, context } = server
    const { kind, body } = entry
    const validAt = tick()
    const tags = this.claimedVersions(entry) ?? (await this.versionsByJournal(entry))
    if (!tags) return undefined
    // Leave a head that already says the same. Replacing it would fail the commits of all who generate side by side.
    if (!body && !hasBody(old) && kind === old.kind) return await this.confirm(entry.tagIds, tags, validAt)

    const times = body && entry.times
    const life = Math.max(times?.life ?? 0, kind === 'stored' ? 0 : this.claimed.emptyLife)
    const inlineSize = body?.length ? body.length + FIELD_BYTES + TAG_BYTES * tags.length : 0
    for (;;) {
      // Each try has a new id, since chunks of the last may still be on their way.
      const id = context.runtime.uniqueId()
      const ttl = hasTtl(kind, times) ? entry.times.ttl : undefined
      const serverTime = link.time()
      const freshUntil = ttl !== undefined && serverTime ? Math.ceil(serverTime.latest + ttl) : undefined
      const chunked = inlineSize > Math.min(context.maxInline, link.itemLimit) ? body : undefined
      let itemSize = chunked ? Math.min(link.itemLimit, chunked.length) : inlineSize
      try {
        // The marker and the chunks go first, so that whoever reads the head finds them.
        if (ttl !== undefined && !serverTime) await link.set(context.names.ttlMarker(id), TTL_MARKER, expiryFor(ttl))
        const list = chunked && link.get(context.names.bodies(location.name))
        const chunks = chunked && list && (await writeChunks(location, { id, old, list }, chunked, life))
        if (chunked) itemSize = 0
        const head: Head = { id, kind, soft: false, tags, times, chunks, freshUntil }
        try {
          return await this.replace(head, chunked ? undefined : body, entry, life, validAt)
        } finally {
          this.deleteLoser(head, list)
        }
      } catch (error) {
        // Missing chunks are no lack of room if the head is gone: whoever removed it has collected them as garbage.
        if (error instanceof NoRoomForChunks && !(await this.readHeadAgain())) return undefined
        // The server's item limit is lower than we thought. Try again with smaller items, if they can be smaller.
        if (!(error instanceof StoreError) || error.reason !== 'tooLarge' || itemSize < 2 * LEAST_ITEM_LIMIT)
          throw error
        link.wasTooLarge(itemSize)
      }
    }
  }

  /** Whether `commit` reset a tag, and none of the entry's tags has been invalidated since. False if the store fails. */
  async keepsResetTags(): Promise<boolean> {
    const versions = this.resetVersions
    if (!versions) return false
    const reads = this.server.tags.read(versions.map(([tagId]) => tagId))
    return reads.answered.then(() => reads.validityOf(versions) === 'valid').catch(() => false)
  }

  /** Replaces the head by `cas`, and reads its tags behind that. */
  private async replace(
    wanted: Head,
    body: Buffer | undefined,
    entry: NewEntry,
    life: number,
    validAt: Tick,
  ): Promise<Committed | undefined> {
    const { name, mark } = this.location
    const { link, tags, changes } = this.server
    const { snapshot, created, lock } = this.claimed
    for (let tries = 0; tries < TRIES; tries++) {
      // A server that has restarted repeats its cas tokens, so ours could match another process's head.
      const needsToken = tries > 0 || !link.isUnbrokenSince(snapshot.bootId)
      if (needsToken && !(await this.readHeadAgain())) break
      if (entry.resetsTag && tries === 0) wanted = this.withResetTag(wanted, entry.resetsTag, life)
      const { head, bytes } = encodeHead(name, this.isStale ? { ...wanted, soft: true } : wanted, body)
      const cas = link.writeOver(name, this.item, bytes, expiryFor(life))
      this.lastWrite = cas
      await link.barrier([cas])
      // The tags tell whether callers who arrived during the generation may have its result.
      const reads = tags.read(entry.tagIds)
      if (entry.replacesFresh) await changes.announce([mark], true).catch(() => {})
      await reads.answered
      if (!cas.result) continue
      const validity = worseOf(reads.validityOf(head.tags) ?? 'invalid', head.soft ? 'stale' : 'valid')
      this.isReplaced = true
      lock?.discard()
      for (const [at, tagId] of entry.tagIds.entries()) {
        tags.renew(tagId, reads.of(tagId, at) as Read, life, created.has(tagId))
      }
      return committedAs(head, validity, validAt)
    }
    return undefined
  }

  /** Deletes the chunks of the old head or of `wanted`, whichever is out. A write that got no answer leaves that open. */
  private deleteLoser(wanted: Head, earlierBodies: Read | undefined): void {
    const { location, server, lastWrite } = this
    if (lastWrite?.error?.reason === 'down') return
    const loser = lastWrite && !lastWrite.error && lastWrite.result ? this.head : wanted
    if (loser.chunks) deleteChunks(location, loser)
    // Others may have left bodies too: a writer who died, or the last release when it deleted a head.
    else if (earlierBodies) void collectGarbage(server.link, server.context.names, location.name, earlierBodies)
  }

  /** The versions that the claim saw. Undefined if the entry has come to depend on more. */
  private claimedVersions({ tagIds, inheritedTagIds }: NewEntry): TagVersions | undefined {
    const { versions } = this.claimed
    return hasSameIds(versions, tagIds) && inheritedTagIds.length === 0 ? versions : undefined
  }

  /** The claim saw no version of a tag that was added later, so the journal is asked. Undefined if one is invalidated. */
  private async versionsByJournal({ tagIds, inheritedTagIds, times }: NewEntry): Promise<TagVersions | undefined> {
    const { tags, journal, pending } = this.server
    const versions = new Map(this.claimed.versions)
    const added = tagIds.filter((tagId) => !versions.has(tagId))
    if (added.length + inheritedTagIds.length > 0) {
      for (const [tagId, version] of await tags.versionsOf(added, times.life)) versions.set(tagId, version)
      const validity = worseOf(
        await pending.validityOf(inheritedTagIds),
        await journal.validitySince(this.claimed.lastLine, [...added, ...inheritedTagIds]),
      )
      if (validity === 'invalid') return undefined
      this.isStale ||= validity === 'stale'
    }
    return tagIds.map((tagId) => [tagId, versions.get(tagId) as string])
  }

  private withResetTag(head: Head, tagId: string, life: number): Head {
    const seen = this.claimed.snapshot.tags.of(tagId, 0)?.result
    const { version } = this.server.tags.create(tagId, seen, life)
    this.resetVersions = head.tags.map((tag) => (tag[0] === tagId ? [tagId, version] : tag))
    return { ...head, tags: this.resetVersions }
  }

  /** In place of a write: reads whether the head and the tags are still as they were. */
  private async confirm(tagIds: readonly string[], tags: TagVersions, validAt: Tick): Promise<Committed | undefined> {
    const { head } = this
    const now = new Snapshot(this.location, tagIds)
    await now.answered
    return now.head(head)?.id === head.id
      ? committedAs(head, now.tags.validityOf(tags) ?? 'invalid', validAt)
      : undefined
  }

  /** Gets the head's current cas token. False if the key holds another head, or none. */
  private async readHeadAgain(): Promise<boolean> {
    const { name } = this.location
    const item = await this.server.link.get(name)
    const head = decodeHead(name, item?.value)
    if (!item || head?.id !== this.head.id) {
      this.claimed.lock?.discard()
      return false
    }
    // A soft invalidation keeps the head's id, and gives its item new flags.
    this.isStale ||= head.soft && item.flags !== this.item.flags
    this.item = item
    return true
  }
}

function committedAs(head: StoredHead, validity: Validity, validAt: Tick): Committed | undefined {
  return validity === 'invalid' ? undefined : { head, isStale: validity === 'stale', validAt }
}
