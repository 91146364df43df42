import { type Tick, tick } from '../../base/tick'
import type { Item, Read } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Context } from '../context'
import { discardChunks, NoRoomForChunks } from '../entry/chunks'
import { decodeHead, encodeHead, type Head, type StoredHead, type TagVersions } from '../entry/head'
import { Layout, type NewEntry } from '../entry/layout'
import { Snapshot } from '../entry/snapshot'
import { type Standing, worseOf } from '../invalidation/standing'
import type { Place, Server } from '../servers'
import { withoutValue } from './new-entry'
import type { Run } from './run'

/** What the claim saw, as a generation began. */
interface Claimed {
  readonly snapshot: Snapshot
  readonly head: StoredHead
  readonly versions: TagVersions
  /** The number of the journal's last line. */
  readonly lastLine: string
  /** The tags that were started for this generation. */
  readonly started: readonly string[]
}

/** The store holds the result under `head`. No hard invalidation that had resolved by `sentAt` concerns it. */
export interface Stored {
  readonly head: StoredHead
  readonly isStale: boolean
  readonly sentAt: Tick
}

/** `overtaken`: an invalidation or another result came first. `unshared`: the store could not be asked, or had no room. */
export type Written = Stored | 'overtaken' | 'unshared'

interface Write {
  readonly run: Run<unknown>
  readonly entry: NewEntry
  /** A tag that gets a new version along with the head, which voids every other entry that has it. */
  readonly restarts: string | undefined
  /** The entry's tags. A generator's stray timer may yet add to those of its run. */
  readonly tagIds: readonly string[]
  readonly sentAt: Tick
}

/** `gone`: the key holds another's head, or none. */
type HeadFate = 'there' | 'replaced' | 'gone'

const TRIES = 4

/**
 * The third round trip of a miss, which is in `replace`: `cas` the head, and read its tags behind that.
 *
 * A begins to generate; the key is invalidated; A writes. If that was a `delete`, the head is gone and A's `cas` fails.
 * If it was a tag, A's head records the tag's old version, and is void to every reader.
 */
export class Fence {
  readonly head: StoredHead
  private readonly server: Server
  private item: Item
  /** The key, or a tag that the generator added, was softly invalidated since. */
  private isSoftened = false
  private fate: HeadFate = 'there'
  private restarted: TagVersions | undefined

  constructor(
    private readonly context: Context,
    private readonly place: Place,
    private readonly claimed: Claimed,
  ) {
    this.server = place.server
    this.head = claimed.head
    this.item = claimed.snapshot.item as Item
  }

  /** What `write` has made or found of `head`. */
  get headIs(): HeadFate {
    return this.fate
  }

  /** Whether `write` restarted a tag, and none of its tags has been invalidated since. False if the store can't tell. */
  async keepsRestartedTags(): Promise<boolean> {
    const { restarted } = this
    if (!restarted) return false
    const reads = this.server.tags.read(restarted.map(([tagId]) => tagId))
    await reads.answered
    try {
      return reads.standingOf(restarted) === 'valid'
    } catch {
      return false
    }
  }

  /** Writes what `run` has made. A failure of the store is reported, and not thrown. */
  async write(run: Run<unknown>, entry: NewEntry, restarts?: string): Promise<Written> {
    if (this.context.isClosed()) return 'overtaken'
    const write: Write = { run, entry, restarts, tagIds: run.tags.ids, sentAt: tick() }
    // Only with `nested` has a run any inputs.
    const isFromUnchecked = entry.body !== undefined && run.inputs?.areChecked === false
    try {
      if (!isFromUnchecked) return await this.store(write)
    } catch (error) {
      this.report(error, write)
    }
    if (entry.kind !== 'stored') return 'unshared'
    // Say that the value can't be shared, if there is room for that, so that the others don't each wait their turn.
    await this.store({ ...write, entry: withoutValue(entry, 'skipped', run.job.policy) }).catch(() => {})
    return 'unshared'
  }

  /** Settles the tags' versions, and writes a marker or chunks where the head needs them. */
  private async store(write: Write): Promise<Written> {
    const { context, head: old } = this
    const { link } = this.server
    const { entry } = write
    const tags = this.fencedVersions(write) ?? (await this.versionsByJournal(write))
    if (!tags) return 'overtaken'
    // A and B both skip. A writes a new head, so B's `cas` fails, and B's waiters start again. So leave the head as it is.
    if (!entry.body && !old.times && entry.kind === old.kind) return await this.confirm(write, tags)
    for (;;) {
      // Each try has a new id: chunks of the last may still be on their way, and must not land among those of the next.
      const layout = new Layout(context, link, entry, tags)
      try {
        if (!layout.isHeadAlone) await layout.writeTheRest()
        const written = await this.replace(layout.head, layout.inline, write)
        discardChunks(link, context.names, this.fate === 'replaced' ? old : layout.head)
        return written
      } catch (error) {
        if (!layout.learnsFrom(error)) throw error
      }
    }
  }

  private async replace(wanted: Head, body: Buffer | undefined, write: Write): Promise<Written> {
    const { name, mark } = this.place
    const { link, tags, changes } = this.server
    const { snapshot, started } = this.claimed
    const { tagIds, entry, sentAt } = write
    const replacesFresh = this.isFreshElsewhere(write.run)
    // A reads the head; the server restarts; B's new head happens to get the same cas. A's write must not replace it.
    const mayHaveRestarted = snapshot.bootId === undefined || snapshot.bootId !== link.bootId
    for (let tries = 0; tries < TRIES; tries++) {
      if ((tries > 0 || mayHaveRestarted) && !(await this.followHead())) break
      if (write.restarts && tries === 0) wanted = this.withRestarted(wanted, write.restarts, entry.life)
      const { head, bytes } = encodeHead(name, this.isSoftened ? { ...wanted, soft: true } : wanted, body)
      const cas = link.writeOver(name, this.item, bytes, expiryFor(entry.life))
      if (!link.isOrdered && !(await cas)) continue
      // The tags are read behind the write. That tells whether callers who came during the generation may have its result.
      const reads = tags.read(tagIds)
      if (replacesFresh) await changes.announce([mark], true).catch(() => {})
      await reads.answered
      if (!cas.result) continue
      const standing = worseOf(reads.standingOf(head.tags) ?? 'void', head.soft ? 'stale' : 'valid')
      this.fate = 'replaced'
      // Counters that expire are touched to outlast the entry. Nobody waits for that.
      for (const [at, tagId] of tagIds.entries()) {
        tags.renew(tagId, reads.of(tagId, at) as Read, entry.life, started.includes(tagId))
      }
      return writtenAs(head, standing, sentAt)
    }
    return 'overtaken'
  }

  /** The versions that the claim saw. Undefined if the generation has come to depend on more. */
  private fencedVersions({ run, tagIds }: Write): TagVersions | undefined {
    const { versions } = this.claimed
    const isSame = tagIds.length === versions.length && versions.every((tag, index) => tag[0] === tagIds[index])
    const inheritsTags = run.inputs?.areStorable === true
    return isSame && !inheritsTags ? versions : undefined
  }

  /** A tag that came later has no version from the beginning, so the journal has to speak for it. Undefined if one is void. */
  private async versionsByJournal({ run, tagIds, entry }: Write): Promise<TagVersions | undefined> {
    const { tags, journal, pending } = this.server
    const versions = new Map(this.claimed.versions)
    const added = tagIds.filter((tagId) => !versions.has(tagId))
    const inherited = run.inputs?.areStorable ? [...run.inputs.tagIds] : []
    if (added.length + inherited.length > 0) {
      for (const [tagId, version] of await tags.versionsOf(added, entry.life)) versions.set(tagId, version)
      const standing = worseOf(
        await pending.standingOf(inherited),
        await journal.standingSince(this.claimed.lastLine, new Set([...added, ...inherited])),
      )
      if (standing === 'void') return undefined
      this.isSoftened ||= standing === 'stale'
    }
    return tagIds.map((tagId) => [tagId, versions.get(tagId) as string])
  }

  /** Whether other processes may have fresh copies of the old value, and so have to be told of the new one. */
  private isFreshElsewhere({ previous }: Run<unknown>): boolean {
    return this.head.kind === 'stored' && (previous?.isFresh(this.context.runtime.now()) ?? true)
  }

  private withRestarted(head: Head, tagId: string, life: number): Head {
    const seen = this.claimed.snapshot.tags.of(tagId, 0)?.result
    const { version } = this.server.tags.start(tagId, seen, life)
    this.restarted = head.tags.map((tag) => (tag[0] === tagId ? [tagId, version] : tag))
    return { ...head, tags: this.restarted }
  }

  /** In place of a write: reads whether the head and its tags are still as they were. */
  private async confirm({ tagIds, sentAt }: Write, tags: TagVersions): Promise<Written> {
    const now = Snapshot.read(this.place, tagIds)
    await now.answered
    const { head } = this
    return now.head(head)?.id === head.id ? writtenAs(head, now.tags.standingOf(tags) ?? 'void', sentAt) : 'overtaken'
  }

  /** Reads the head's cas anew. False if the key holds another head, or none. A soft invalidation keeps the id. */
  private async followHead(): Promise<boolean> {
    const { name } = this.place
    const item = await this.server.link.get(name)
    const head = decodeHead(name, item?.value)
    if (!item || head?.id !== this.head.id) {
      this.fate = 'gone'
      return false
    }
    // A soft invalidation gives the item new flags. The first release's doesn't, and then the cas has to tell.
    const isRewritten = item.flags === 0 ? item.cas !== this.item.cas : item.flags !== this.item.flags
    this.isSoftened ||= head.soft && (isRewritten || !this.head.soft)
    this.item = item
    return true
  }

  private report(error: unknown, { run, entry }: Write): void {
    const { server } = this
    server.report(error, run.job.subject)
    if (!(error instanceof NoRoomForChunks)) return
    this.context.log.warn(
      { ...run.job.subject, bytes: entry.body?.length, server: server.link.name },
      'dogpile: a server has too little room for large items; each process keeps this value for itself',
    )
  }
}

function writtenAs(head: StoredHead, standing: Standing, sentAt: Tick): Written {
  return standing === 'void' ? 'overtaken' : { head, isStale: standing === 'stale', sentAt }
}
