import { EVERYTHING } from '../entry/names'

/** The heads and tags to invalidate on one server. */
export interface Invalidation {
  /** Each is a key's plain head, and stands for all its versions. */
  readonly heads: readonly string[]
  readonly tagIds: readonly string[]
  readonly soft: boolean
  /** What a `set` has just written: the plain head, or the tag of the key's versions. Only a repeat deletes that too. */
  readonly justSet?: 'plain' | 'versions' | undefined
}

export const MOST_MISSED = 10_000

/** The invalidations that did not reach one server. Each head and tag is kept once, with whether it is soft. */
export class Missed {
  private heads = new Map<string, boolean>()
  private tagIds = new Map<string, boolean>()
  private hasOverflowed = false

  /** `onOverflow` is told when the list is full, and a soft invalidation of everything has to stand for the rest. */
  constructor(private readonly onOverflow: () => void) {}

  add({ heads, tagIds, soft }: Invalidation): void {
    for (const name of heads) this.keep(this.heads, name, soft)
    for (const tagId of tagIds) this.keep(this.tagIds, tagId, soft)
  }

  /** Empties the list. */
  take(): Invalidation[] {
    const { heads, tagIds } = this
    this.heads = new Map()
    this.tagIds = new Map()
    this.hasOverflowed = false
    return [false, true]
      .map((soft) => ({ heads: namesIn(heads, soft), tagIds: namesIn(tagIds, soft), soft }))
      .filter((each) => each.heads.length + each.tagIds.length > 0)
  }

  private keep(list: Map<string, boolean>, name: string, soft: boolean): void {
    if (list.has(name) || name === EVERYTHING || this.heads.size + this.tagIds.size < MOST_MISSED) {
      list.set(name, soft && list.get(name) !== false)
    } else if (!this.hasOverflowed) {
      this.hasOverflowed = true
      this.keep(this.tagIds, EVERYTHING, true)
      this.onOverflow()
    }
  }
}

function namesIn(list: ReadonlyMap<string, boolean>, soft: boolean): string[] {
  return [...list.keys()].filter((name) => list.get(name) === soft)
}
