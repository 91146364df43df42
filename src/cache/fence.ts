import { expiryFor, type Item } from '../store/store'
import { ensureCounter } from './counters'
import { decodeHead, type Head, type TagVersions } from './head'
import { standingSince } from './journal'
import type { Policy } from './policy'
import { lifeOfPlaceholder, type Place } from './reader'
import { standingOf, versionsOf } from './tags'

/** What the store held as a generation began. Its result is stored only if none of it was invalidated since. */
export class Fence {
  /** The key was softly invalidated since. */
  private isSoftened = false

  private constructor(
    private readonly place: Place,
    readonly head: Head,
    private item: Item,
    private readonly versions: ReadonlyMap<string, string>,
    private readonly sequence: string,
  ) {}

  /**
   * The second read, after the lock is won: the last holder may have finished since the first. Undefined if the key
   * no longer holds the head that was `seen`.
   */
  static async raise(place: Place, seen: Head, tagIds: Iterable<string>, policy: Policy): Promise<Fence | undefined> {
    const { name, link } = place
    const { names, runtime } = link.context
    const [[item, sequence], versions] = await Promise.all([
      link.get([name, names.sequence]),
      versionsOf(link, [...new Set([...tagIds, ...seen.tags.map(([tagId]) => tagId)])]),
    ])
    const head = decodeHead(name, item?.value)
    if (!item || !head || !Fence.isSame(head, seen)) return undefined
    if (standingOf(head.tags, (tagId) => versions.get(tagId)) === 'void') {
      // An evicted tag moves no epoch. The caller would find the head valid by the records, and come back at once.
      link.epoch.records.clear()
      return undefined
    }
    // A head that expired during the generation would void it, and let a second one start.
    const { createdAt = 0, life = 0 } = head.times ?? {}
    const seconds = expiryFor(Math.max(lifeOfPlaceholder(policy), Math.min(life, createdAt + life - runtime.now())))
    const [isKept, count] = await Promise.all([
      link.run((shard) => shard.touch(name, seconds)),
      ensureCounter(link, names.sequence, sequence),
    ])
    return isKept ? new Fence(place, head, item, versions, count) : undefined
  }

  static isSame(head: Head, seen: Head): boolean {
    return head.id === seen.id
  }

  /** The versions to store for `tagIds`. Undefined if the key, or one of them, has been invalidated. */
  async verify(tagIds: readonly string[]): Promise<{ tags: TagVersions; soft: boolean } | undefined> {
    const { name, link } = this.place
    const [[item], current] = await Promise.all([link.get([name]), versionsOf(link, tagIds)])
    if (!item || !this.follow(item)) return undefined
    const tags = tagIds.map((tagId) => [tagId, this.versions.get(tagId) ?? (current.get(tagId) as string)] as const)
    const added = new Set(tagIds.filter((tagId) => !this.versions.has(tagId)))
    const standings = [standingOf(tags, (tagId) => current.get(tagId))]
    if (added.size > 0) standings.push(await standingSince(link, this.sequence, added))
    return standings.includes('void') ? undefined : { tags, soft: this.isSoftened || standings.includes('stale') }
  }

  /** False if the head has been written or deleted meanwhile. */
  replace(bytes: Buffer, seconds: number): Promise<boolean> {
    return this.place.link.writeOver(this.place.name, this.item, bytes, seconds)
  }

  /** False if `item` is another head. Only a soft invalidation rewrites a head and leaves its id. */
  private follow(item: Item): boolean {
    // A restarted server counts its cas values from one again.
    if (item.cas === this.item.cas && item.value.equals(this.item.value)) return true
    if (decodeHead(this.place.name, item.value)?.id !== this.head.id) return false
    this.item = item
    this.isSoftened = true
    return true
  }
}
