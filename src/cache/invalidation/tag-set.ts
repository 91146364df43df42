import type { TagVersions } from '../entry/head'
import { EVERYTHING, groupIdOf, tagIdOf } from '../entry/names'
import { withinTagLimit } from '../policy'
import { type Mark, markOf } from './change-log-format'

/** The tags of an entry, by id. It never changes, so entries share one where they can. */
export class TagSet {
  /** Of an entry with no tags but the namespace's. */
  static readonly BARE = new TagSet([EVERYTHING], 1)
  readonly marks: readonly Mark[]

  private constructor(
    readonly ids: readonly string[],
    /** So many at the front are the plugin's own, which don't count towards the limit. */
    private readonly ours: number,
  ) {
    this.marks = ids.map(markOf)
  }

  static named(groups: readonly string[], tags: readonly string[]): TagSet {
    if (groups.length + tags.length === 0) return TagSet.BARE
    const ids = new Array<string>(1 + groups.length + tags.length)
    let count = 0
    ids[count++] = EVERYTHING
    for (const group of groups) ids[count++] = groupIdOf(group)
    for (const tag of tags) ids[count++] = tagIdOf(tag)
    return new TagSet(ids, 1 + groups.length)
  }

  /** The set of a head's `tags`: this one, if it is just that. */
  sameOrNew(tags: TagVersions): TagSet {
    if (tags.length === this.ids.length && tags.every((tag, index) => tag[0] === this.ids[index])) return this
    const ids = tags.map((tag) => tag[0])
    return new TagSet(ids, ids.length)
  }

  /** With one more tag of the plugin's own. */
  withOwn(id: string): TagSet {
    return new TagSet([id].concat(this.ids), this.ours + 1)
  }

  /** Throws if that makes too many. */
  plus(ids: readonly string[]): TagSet {
    const { ours } = this
    const own = this.ids.slice(0, ours)
    const others = this.ids.slice(ours).concat(ids.filter((id) => !own.includes(id)))
    return new TagSet(own.concat(withinTagLimit(others, 'tags')), ours)
  }
}
