import { type Item, StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Context } from '../context'
import { discardChunks, writeChunks } from '../entry/chunks'
import { decodeHead, encodeHead, type Head, hasTtl, type StoredHead, type TagVersions } from '../entry/head'
import { Snapshot } from '../entry/snapshot'
import { type Standing, worseOf } from '../invalidation/standing'
import { lifeOfPlaceholder, type Policy } from '../policy'
import type { Place } from '../servers'
import type { NewEntry } from './new-entry'

/** What the store held as a generation began. */
interface Beginning {
  readonly snapshot: Snapshot
  readonly head: StoredHead
  readonly versions: TagVersions
  /** The number of the journal's last line. */
  readonly lastLine: string
  /** The tags that were started for this generation. */
  readonly started: readonly string[]
}

export interface Write {
  readonly entry: NewEntry
  readonly tagIds: readonly string[]
  /** Those among them that came with entries that the generation read. */
  readonly inherited: readonly string[] | undefined
  /** One among them that gets a new version along with the head, which voids every other entry that has it. */
  readonly restarts: string | undefined
  /** A larger body goes into chunks. */
  readonly maxInline: number
  /** Other processes have fresh copies of the old value, and have to be told. */
  readonly replacesFresh: boolean
}

/** The key's head after a write, and what had become of its tags by then. */
export interface Written {
  readonly head: StoredHead
  readonly standing: Standing
}

const FIELD_BYTES = 400
const TAG_BYTES = 48
const LEAST_ITEM_LIMIT = 512
const MARKER = Buffer.from('1')
const TRIES = 4

/**
 * The third round trip of a miss. A begins to generate; the key is invalidated; A writes. If that was a `delete`, the
 * head is gone and A's `cas` fails. If it was a tag, A's head records the tag's old version, and is void to every reader.
 */
export class Fence {
  readonly head: StoredHead
  private item: Item
  /** The key, or a tag that the generator added, was softly invalidated since. */
  private isSoftened = false
  private isHeadGone = false

  constructor(
    private readonly context: Context,
    private readonly place: Place,
    private readonly policy: Policy,
    private readonly beginning: Beginning,
  ) {
    this.head = beginning.head
    this.item = beginning.snapshot.item as Item
  }

  /** A write has found that the key holds another head, or none. */
  get hasLostHead(): boolean {
    return this.isHeadGone
  }

  /** Undefined if the key was invalidated, or another generation's result came first. */
  write(write: Write): Promise<Written | undefined> {
    const { versions } = this.beginning
    const { tagIds } = write
    const isAsFenced = tagIds.length === versions.length && versions.every((tag, index) => tag[0] === tagIds[index])
    return isAsFenced && !write.inherited
      ? this.store(write, versions)
      : this.versionsFor(write).then((tags) => tags && this.store(write, tags))
  }

  /** A tag that the generator added has no version from the beginning, so the journal has to speak for it. */
  private async versionsFor({ tagIds, inherited = [], entry }: Write): Promise<TagVersions | undefined> {
    const { tags, journal, pending } = this.place.server
    const versions = new Map(this.beginning.versions)
    const added = tagIds.filter((tagId) => !versions.has(tagId))
    if (added.length + inherited.length > 0) {
      for (const [tagId, version] of await tags.versionsOf(added, this.lifeOf(entry))) versions.set(tagId, version)
      const standing = worseOf(
        await pending.standingOf(inherited),
        await journal.standingSince(this.beginning.lastLine, new Set([...added, ...inherited])),
      )
      if (standing === 'void') return undefined
      this.isSoftened ||= standing === 'stale'
    }
    return tagIds.map((tagId) => [tagId, versions.get(tagId) as string])
  }

  /** The head goes last, so that whoever reads it finds all the rest. */
  private async store(write: Write, tags: TagVersions): Promise<Written | undefined> {
    const { names, runtime } = this.context
    const { link } = this.place.server
    const { kind, body } = write.entry
    // A and B both skip. A writes a new head, so B's `cas` fails, and B's waiters start again. So leave the head as it is.
    if (!body && !this.head.times && kind === this.head.kind) return await this.confirm(write.tagIds, tags)
    const times = body && write.entry.times
    const id = runtime.uniqueId()
    const ttl = hasTtl(kind, times) ? write.entry.times.ttl : undefined
    const serverTime = link.time()
    const freshUntil = ttl !== undefined && serverTime ? Math.ceil(serverTime.latest + ttl) : undefined
    const inlineSize = (body?.length ?? 0) + FIELD_BYTES + TAG_BYTES * tags.length
    const isChunked = body !== undefined && body.length > 0 && inlineSize > Math.min(write.maxInline, link.itemLimit)
    let itemSize = isChunked ? Math.min(link.itemLimit, body.length) : inlineSize
    try {
      if (ttl !== undefined && !serverTime) await link.set(names.marker(id), MARKER, expiryFor(ttl))
      const chunks = isChunked
        ? await writeChunks(link, names, id, body, expiryFor(this.lifeOf(write.entry)))
        : undefined
      if (isChunked || !body?.length) itemSize = 0
      const head = { id, kind, soft: false, tags, times, chunks, freshUntil }
      const written = await this.replace(head, isChunked ? undefined : body, write)
      discardChunks(link, names, written ? this.head : head)
      return written
    } catch (error) {
      if (!(error instanceof StoreError) || error.reason !== 'tooLarge' || itemSize < 2 * LEAST_ITEM_LIMIT) throw error
      link.wasTooLarge(itemSize)
      // With a new id: chunks of this try may still be on their way, and must not land among those of the next.
      return await this.store(write, tags)
    }
  }

  private async replace(wanted: Head, body: Buffer | undefined, write: Write): Promise<Written | undefined> {
    const { name, mark, server } = this.place
    const { link, tags, changes } = server
    const { snapshot, started } = this.beginning
    const life = this.lifeOf(write.entry)
    // A reads the head; the server restarts; B's new head happens to get the same cas. A's write must not replace it.
    const mayHaveRestarted = snapshot.bootId === undefined || snapshot.bootId !== link.bootId
    for (let tries = 0; tries < TRIES; tries++) {
      if ((tries > 0 || mayHaveRestarted) && !(await this.followHead())) break
      if (write.restarts && tries === 0) wanted = this.withRestarted(wanted, write.restarts, life)
      const { head, bytes } = encodeHead(name, this.isSoftened ? { ...wanted, soft: true } : wanted, body)
      const writing = link.writeOver(name, this.item, bytes, expiryFor(life))
      if (!link.isOrdered && !(await writing)) continue
      // The tags are read behind the write. That tells whether callers who came during the generation may have its result.
      const reads = tags.read(write.tagIds)
      if (write.replacesFresh) await changes.announce([mark], true).catch(() => {})
      await reads.answered
      if (!writing.result) continue
      const standing = worseOf(reads.standingOf(head.tags) ?? 'void', head.soft ? 'stale' : 'valid')
      for (const [index, tagId] of write.tagIds.entries()) {
        tags.renew(tagId, reads.of(tagId, index)?.result, life, started.includes(tagId))
      }
      return { head, standing }
    }
    return undefined
  }

  private withRestarted(head: Head, tagId: string, life: number): Head {
    const seen = this.beginning.snapshot.tags.of(tagId, 0)?.result
    const { version } = this.place.server.tags.start(tagId, seen, life)
    return { ...head, tags: head.tags.map((tag) => (tag[0] === tagId ? [tagId, version] : tag)) }
  }

  private async confirm(tagIds: readonly string[], tags: TagVersions): Promise<Written | undefined> {
    const now = new Snapshot(this.place, tagIds)
    await now.answered
    const { head } = this
    return now.head(head)?.id === head.id ? { head, standing: now.tags.standingOf(tags) ?? 'void' } : undefined
  }

  /** Reads the head's cas anew. False if the key holds another head, or none. A soft invalidation keeps the id. */
  private async followHead(): Promise<boolean> {
    const { name, server } = this.place
    const item = await server.link.get(name)
    const head = decodeHead(name, item?.value)
    if (!item || head?.id !== this.head.id) {
      this.isHeadGone = true
      return false
    }
    // A soft invalidation gives the item new flags. The first release's doesn't, and then the cas has to tell.
    const isRewritten = item.flags === 0 ? item.cas !== this.item.cas : item.flags !== this.item.flags
    this.isSoftened ||= head.soft && (isRewritten || !this.head.soft)
    this.item = item
    return true
  }

  private lifeOf({ kind, body, times }: NewEntry): number {
    return Math.max(body ? times.life : 0, kind === 'stored' ? 0 : lifeOfPlaceholder(this.policy))
  }
}
