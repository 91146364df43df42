import { BusyMap } from '../../base/busy-map'
import type { Runtime } from '../../base/runtime'
import type { Link } from '../../store/link'
import { type Item, type Operation, type Read, StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { TagVersions } from '../entry/head'
import { EVERYTHING, type Names } from '../entry/names'
import { counterIn, randomStart, stepsBetween, writeCounter } from './counters'
import type { Standing } from './standing'

/** The first release renews no counter, and writes entries against ours. So even a brief one stays this long. */
const SHORTEST_LIFE = 3_600_000
const TRIES = 3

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

  /** Undefined if the tag was not asked for. Lists mostly have one order, so it is looked for at `likelyAt` first. */
  of(tagId: string, likelyAt: number): Read | undefined {
    return this.reads[this.ids[likelyAt] === tagId ? likelyAt : this.ids.indexOf(tagId)]
  }

  /** Undefined unless every tag has one. */
  versions(): TagVersions | undefined {
    if (this.found) return this.found
    const found: [string, string][] = []
    for (const read of this.reads) {
      const version = counterIn(read)
      if (version === undefined) return undefined
      found.push([this.ids[found.length] as string, version])
    }
    this.found = found
    return found
  }

  /**
   * Undefined if one of `tags` was not asked for. A soft invalidation raises a tag's counter, and a hard one deletes it.
   * So an evicted tag counts as invalidated.
   */
  standingOf(tags: TagVersions): Standing | undefined {
    let standing: Standing | undefined = 'valid'
    for (let index = 0; index < tags.length; index++) {
      const tag = tags[index] as TagVersions[number]
      const read = this.of(tag[0], index)
      const steps = read && read.text !== tag[1] ? stepsBetween(tag[1], counterIn(read)) : 0
      if (steps === undefined) return 'void'
      if (!read) standing = undefined
      else if (steps > 0) standing &&= 'stale'
    }
    return standing
  }
}

/** A counter that has been sent to the server. The write fails if another process has started the tag first. */
export interface Start {
  readonly version: string
  readonly write: Operation<boolean>
}

/** The counters of tags on one server. Each is kept a while longer than the entries that record it. */
export class Tags {
  private readonly starting = new BusyMap<string, Start>()
  private readonly renewed = new WeakMap<Item, number>()
  private last: TagReads | undefined

  constructor(
    private readonly link: Link,
    private readonly names: Names,
    private readonly runtime: Runtime,
  ) {}

  read(tagIds: readonly string[]): TagReads {
    // Most keys of a trip have the same tags.
    const { last, link, names } = this
    if (
      last?.ids === tagIds &&
      last.answered === link.getShared(names.tag(tagIds[0] as string)).answered &&
      !link.isDown
    )
      return last
    this.last = new TagReads(
      tagIds,
      tagIds.map((tagId) => link.getShared(names.tag(tagId))),
    )
    return this.last
  }

  /**
   * Starts a tag in place of what was `seen`, for entries of this `life`, and names its version without waiting.
   * After `clear()` many keys miss at once and find the same tag gone. Only one start can win, so they share it.
   */
  start(tagId: string, seen: Item | undefined, life: number): Start {
    // A `set` sees a counter; a `delete` removes it; a reader starts it. The `set` must lose, and not share that start.
    const name = seen ? `${tagId} ${seen.cas}` : tagId
    let start = this.starting.get(name)
    if (!start) {
      const version = String(randomStart(this.runtime))
      start = { version, write: writeCounter(this.link, this.names.tag(tagId), seen, version, secondsFor(tagId, life)) }
      this.starting.set(name, start)
      void start.write.answered.then(() => this.starting.delete(name))
    }
    return start
  }

  /** The current version of each tag. Those that have none are started, for entries of this `life`. */
  async versionsOf(tagIds: readonly string[], life: number): Promise<TagVersions> {
    for (let tries = 0; tries <= TRIES; tries++) {
      const reads = this.read(tagIds)
      await reads.answered
      const starts: Start[] = []
      const versions = tagIds.map((tagId, index) => {
        const read = reads.of(tagId, index) as Read
        const found = counterIn(read)
        if (found !== undefined) return [tagId, found] as const
        const start = this.start(tagId, read.result, life)
        starts.push(start)
        return [tagId, start.version] as const
      })
      for (const answered of new Set(starts.map(({ write }) => write.answered))) await answered
      if (starts.every(({ write }) => write.result)) return versions
    }
    throw new StoreError('refused', new Error('A counter keeps vanishing'))
  }

  /**
   * Keeps a tag for another entry of this `life`. One entry is to last a week and the next a minute: were the counter
   * kept for just the latest, it would take the first with it. So it is always kept for the longest so far.
   */
  renew(tagId: string, read: Read, life: number, isNew: boolean, tries = TRIES): void {
    const item = read.result
    if (!item?.flags) return
    const { link, renewed } = this
    const seconds = secondsFor(tagId, life)
    // The entries of one trip have read the same item.
    if (renewed.get(item) === seconds) return
    if (!isNew) renewed.set(item, seconds)
    const key = this.names.tag(tagId)
    if (seconds !== 0 && seconds <= item.flags) {
      if (!isNew) link.touch(key, item.flags)
      return
    }
    const version = counterIn(read)
    if (version === undefined || tries === 0) return
    writeCounter(link, key, item, version, seconds)
      .then(async (isWritten) => {
        if (isWritten) return
        const again = link.getShared(key)
        await again.answered
        this.renew(tagId, again, life, false, tries - 1)
      })
      .catch(() => {})
  }
}

/** Doubled and in steps, so that a life that is a little longer seldom needs a new write. */
function secondsFor(tagId: string, life: number): number {
  if (tagId === EVERYTHING) return 0
  return expiryFor(SHORTEST_LIFE * 2 ** Math.max(0, Math.ceil(Math.log2((2 * life) / SHORTEST_LIFE))))
}
