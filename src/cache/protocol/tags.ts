import { SingleFlight } from '../../base/single-flight'
import type { Link } from '../../store/link'
import { type Item, type Operation, type Read, StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import { type Mark, markOf } from '../format/change-log'
import type { TagVersions } from '../format/head'
import { counterStart, isCounter, stepsBetween } from '../format/items'
import { EVERYTHING } from '../format/names'
import type { Context } from './context'

/*
 * A tag is a counter, and each head records the values of its tags: their versions. A soft invalidation raises the
 * counter, and a hard one deletes it. So an evicted tag counts as invalidated.
 */

/** What invalidations have made of a value. `stale`: softly invalidated. `invalid`: invalidated, or it may have been. */
export type Validity = 'valid' | 'stale' | 'invalid'

export function worseOf(one: Validity, other: Validity): Validity {
  return one === 'valid' || other === 'invalid' ? other : one
}

const SHORTEST_LIFE = 3_600_000
const TRIES = 3
const NONE_CREATED = new Map<string, never>()

/** Whether `versions` are of just these tags, in this order. */
export function hasSameIds(versions: TagVersions, ids: readonly string[]): boolean {
  return versions.length === ids.length && versions.every((tag, index) => tag[0] === ids[index])
}

/** The tags of an entry. It never changes, so entries share one where they can. */
export class TagSet {
  readonly marks: readonly Mark[]

  constructor(readonly ids: readonly string[]) {
    this.marks = ids.map(markOf)
  }

  /** The set of a head's `tags`: this one, if it is the same. */
  sameOrNew(tags: TagVersions): TagSet {
    return hasSameIds(tags, this.ids) ? this : new TagSet(tags.map((tag) => tag[0]))
  }
}

/** The counters of some tags, as one round trip finds them. */
export class TagReads {
  private found: TagVersions | undefined

  constructor(
    readonly ids: readonly string[],
    private readonly reads: readonly Read[],
  ) {}

  get answered(): Promise<void> {
    return this.reads[0]?.answered ?? Promise.resolve()
  }

  /** Undefined if the tag was not read. Lists mostly have the same order, so `likelyAt` is tried first. */
  of(tagId: string, likelyAt: number): Read | undefined {
    return this.reads[this.ids[likelyAt] === tagId ? likelyAt : this.ids.indexOf(tagId)]
  }

  /** Undefined unless every tag has a counter. */
  versions(): TagVersions | undefined {
    if (!this.found && this.reads.every(({ text }) => isCounter(text))) {
      this.found = this.reads.map(({ text }, index) => [this.ids[index] as string, text as string])
    }
    return this.found
  }

  /** Undefined if the answer depends on a tag that was not read. */
  validityOf(tags: TagVersions): Validity | undefined {
    let validity: Validity | undefined = 'valid'
    for (let index = 0; index < tags.length; index++) {
      const tag = tags[index] as TagVersions[number]
      const read = this.of(tag[0], index)
      const steps = read && read.text !== tag[1] ? stepsBetween(tag[1], counterIn(read)) : 0
      if (steps === undefined) return 'invalid'
      if (!read) validity = undefined
      else if (steps > 0) validity &&= 'stale'
    }
    return validity
  }
}

/** A counter that has been sent to the server. The write fails if another process has created the tag first. */
export interface NewTag {
  readonly version: string
  readonly write: Operation<boolean>
}

/** The counters of tags on one server. Each is kept a while longer than the entries that record it. */
export class Tags {
  private readonly creating: SingleFlight<NewTag>
  private readonly renewed = new WeakMap<Item, number>()
  private last: TagReads | undefined

  constructor(
    private readonly link: Link,
    private readonly context: Context,
  ) {
    this.creating = new SingleFlight(context.turn)
  }

  read(tagIds: readonly string[]): TagReads {
    const { last, link } = this
    const get = (tagId: string): Read => link.getShared(this.context.names.tag(tagId))
    // Most keys of a round trip have the same tags.
    if (last?.ids === tagIds && !link.isDown && last.answered === get(tagIds[0] as string).answered) return last
    this.last = new TagReads(tagIds, tagIds.map(get))
    return this.last
  }

  /**
   * Creates a counter in place of what was `seen`, for entries of this `life`, and names its version without waiting.
   * After `clear()` many keys find the same tag missing at once. Only one write can win, so they share it.
   */
  create(tagId: string, seen: Item | undefined, life: number): NewTag {
    const write = (): NewTag => {
      const version = String(counterStart(this.context.runtime.entropy()))
      return { version, write: this.write(tagId, seen, version, secondsFor(tagId, life)) }
    }
    // Share only with callers who saw the same. A `set` that saw a counter must fail if that has since been deleted.
    return this.creating.share(seen ? `${tagId} ${seen.cas}` : tagId, write, (tag) => tag.write.answered)
  }

  /** The versions in `reads`, with those of new counters for the tags that had none. */
  createMissing(
    tagIds: readonly string[],
    reads: TagReads,
    life: number,
  ): { versions: TagVersions; created: ReadonlyMap<string, Operation<boolean>> } {
    const found = reads.ids === tagIds && reads.versions()
    if (found) return { versions: found, created: NONE_CREATED }
    const created = new Map<string, Operation<boolean>>()
    const versions = tagIds.flatMap((tagId, index): TagVersions => {
      const read = reads.of(tagId, index)
      if (!read) return []
      const version = counterIn(read)
      if (version !== undefined) return [[tagId, version]]
      const tag = this.create(tagId, read.result, life)
      created.set(tagId, tag.write)
      return [[tagId, tag.version]]
    })
    return { versions, created }
  }

  /** The current version of each tag. Those that have none are created, for entries of this `life`. */
  async versionsOf(tagIds: readonly string[], life: number): Promise<TagVersions> {
    for (let tries = 0; tries <= TRIES; tries++) {
      const reads = this.read(tagIds)
      await reads.answered
      const { versions, created } = this.createMissing(tagIds, reads, life)
      const writes = [...created.values()]
      for (const answered of new Set(writes.map((write) => write.answered))) await answered
      if (writes.every(({ result }) => result)) return versions
    }
    throw new StoreError('refused', new Error('A counter keeps vanishing'))
  }

  /**
   * Keeps a tag for another entry of this `life`. A counter's lifetime is never shortened, or a brief entry would make
   * it expire under a long-lived one. `isNew`: it was just created, and needs no touch.
   */
  renew(tagId: string, read: Read, life: number, isNew: boolean, tries = TRIES): void {
    const item = read.result
    const seconds = secondsFor(tagId, life)
    // The entries of one round trip have read the same item, and need only one renewal.
    if (!item?.flags || this.renewed.get(item) === seconds) return
    if (!isNew) this.renewed.set(item, seconds)
    const key = this.context.names.tag(tagId)
    if (seconds !== 0 && seconds <= item.flags) {
      if (!isNew) this.link.touch(key, item.flags)
      return
    }
    const version = counterIn(read)
    if (version === undefined || tries === 0) return
    this.write(tagId, item, version, seconds)
      .then(async (isWritten) => {
        if (isWritten) return
        const again = this.link.getShared(key)
        await again.answered
        this.renew(tagId, again, life, false, tries - 1)
      })
      .catch(() => {})
  }

  /** The flags hold the counter's lifetime, which a server does not tell. */
  private write(tagId: string, seen: Item | undefined, version: string, seconds: number): Operation<boolean> {
    return this.link.writeOver(this.context.names.tag(tagId), seen, Buffer.from(version, 'latin1'), seconds, seconds)
  }
}

/** Undefined if the item is missing or junk. */
export function counterIn({ text }: Read): string | undefined {
  return isCounter(text) ? text : undefined
}

/** At least twice `life`, and in doubling steps, so that a slightly longer life seldom needs a new write. */
function secondsFor(tagId: string, life: number): number {
  if (tagId === EVERYTHING) return 0
  return expiryFor(SHORTEST_LIFE * 2 ** Math.max(0, Math.ceil(Math.log2((2 * life) / SHORTEST_LIFE))))
}
