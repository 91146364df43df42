import type { Link } from '../../store/link'
import { checkAll, type StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import { type Mark, markOf } from '../format/change-log'
import { bodyIn, decodeHead, encodeHead } from '../format/head'
import { EVERYTHING, versionsTagOf } from '../format/names'
import type { ChangeLog } from './change-log'
import type { Context } from './context'
import { collectGarbage } from './garbage'
import type { Journal } from './tag-journal'

export interface Invalidation {
  /** Each names the head of a key without its `version`, and stands for all its versions. */
  readonly heads: readonly string[]
  readonly tagIds: readonly string[]
  readonly soft: boolean
  /** What a `set` has just written, and is to be left alone: that head, or the tag of its versions. A repeat spares nothing. */
  readonly spares?: 'head' | 'versions' | undefined
}

const MAX_MISSED = 10_000
const SOFT_TRIES = 4
const PLACEHOLDER_LIFE = 3_600_000

/** Applies invalidations on one server, even if that seems down, and repeats those that miss it. */
export class Invalidator {
  /** The heads and tags that are still to be invalidated, each with whether softly. */
  private missed = { heads: new Map<string, boolean>(), tagIds: new Map<string, boolean>(), hasOverflowed: false }
  private repeating: Promise<void> | undefined
  private successor: ((invalidation: Invalidation) => void) | undefined

  constructor(
    private readonly link: Link,
    private readonly context: Context,
    private readonly changes: ChangeLog,
    private readonly journal: Journal,
  ) {}

  /** Even if it rejects, it has applied to this process's local copies and generations. */
  async apply(invalidation: Invalidation, writesJournal: boolean): Promise<void> {
    // Doubt the copies at once. Else a caller of this turn would spend a round trip on learning that from the log.
    // Not in an outage: callers would generate while this waits for its time-out, and again once it has applied locally.
    if (!this.link.isDown) for (const mark of marksOf(invalidation)) this.changes.note(mark, invalidation.soft)
    let unannounced: StoreError | undefined
    try {
      unannounced = await this.send(invalidation, writesJournal)
    } catch (error) {
      this.repeatLater(invalidation, error as StoreError)
      throw error
    }
    this.applyLocally(invalidation)
    if (unannounced) throw unannounced
  }

  /** The server still holds what was to go, so it counts as down until `repeatMissed` has succeeded. */
  repeatLater(invalidation: Invalidation, error: StoreError): void {
    this.keep(invalidation)
    this.link.suspend(error)
    this.applyLocally(invalidation)
  }

  /** Rejects if any are left. */
  repeatMissed(): Promise<void> {
    const repeat = (): Promise<void> => this.repeat()
    this.repeating = this.repeating?.then(repeat, repeat) ?? repeat()
    return this.repeating
  }

  /** For a server that has left the list. `successor` gets the invalidations that have missed it, or will. */
  handOverTo(successor: (invalidation: Invalidation) => void): void {
    this.successor = successor
    for (const invalidation of this.takeMissed()) successor(invalidation)
  }

  /** Rejects if it may not have been applied. Resolves with an error if it was, but the server has no room for a log. */
  private async send(invalidation: Invalidation, writesJournal: boolean): Promise<StoreError | undefined> {
    const { heads, tagIds, soft } = invalidation
    const { link, journal } = this
    const marks = marksOf(invalidation)

    // 1. Prepare for two features that must know of an invalidation before it applies. `replicaLag` needs its time, which
    // a notice gives. Tags that a generator adds need a line in the journal, written once its number has come back.
    const notices = this.changes.giveNotice(marks, soft)
    const taking = writesJournal && tagIds.length > 0 ? journal.takeNumber() : undefined
    await link.barrier(taking ? [notices.sent, taking] : [notices.sent])
    const writingLine = taking && journal.write(taking, tagIds, soft)

    // 2. Change the heads and the tags' counters.
    if (soft && heads.length > 0) await Promise.all(heads.map((name) => this.markStale(name)))
    const { evenIfDown } = link
    const writes = this.keysToChange(invalidation).map((key) =>
      soft ? evenIfDown.increment(key) : evenIfDown.delete(key),
    )
    const { names } = this.context
    const lists = soft || invalidation.spares === 'head' ? [] : heads.map((name) => evenIfDown.get(names.bodies(name)))
    await link.barrier(writes)

    // 3. Append to the change log. This must be last: a process that reads the record checks its copy only once.
    const refusal = await this.changes.announce(marks, soft, notices).then(() => undefined, unlessDown)

    if (writingLine) await writingLine
    checkAll(taking ? [taking, ...writes] : writes)

    // 4. Delete the chunks of the deleted heads. Most keys have none. This is awaited, since a worker may close next.
    if (lists.some((list) => !list.error && list.result)) {
      await Promise.all(lists.map((list, index) => collectGarbage(evenIfDown, names, heads[index] as string, list)))
    }
    return refusal
  }

  /** For a key, its head and the tag of its entries with a `version`. For a tag, its counter. */
  private keysToChange({ heads, tagIds, soft, spares }: Invalidation): string[] {
    const tags = spares === 'versions' ? tagIds : [...heads.map(versionsTagOf), ...tagIds]
    const keys = soft || spares === 'head' ? [] : heads.slice()
    for (const tagId of tags) keys.push(this.context.names.tag(tagId))
    return keys
  }

  /** Rewrites the head, which also makes a running generation come out stale. If that keeps failing, it is deleted. */
  private async markStale(name: string): Promise<void> {
    const { evenIfDown } = this.link
    for (let tries = 0; tries < SOFT_TRIES; tries++) {
      const item = await evenIfDown.get(name)
      if (!item) return
      const head = decodeHead(name, item.value)
      if (!head) break
      const { bytes } = encodeHead(name, { ...head, soft: true }, bodyIn(item.value))
      const seconds = expiryFor(head.times?.life ?? PLACEHOLDER_LIFE)
      // New flags show a generation that the head was rewritten. The cas can't, as a server may change that by itself.
      const flags = 1 + Math.floor(this.context.runtime.random() * 0xfffffffe)
      const outcome = await evenIfDown.writeOver(name, item, bytes, seconds, flags).then(undefined, unlessDown)
      if (outcome === true) return
      // A full server refuses the write, but can still delete.
      if (outcome !== false) break
    }
    await evenIfDown.delete(name)
    const { names } = this.context
    await collectGarbage(evenIfDown, names, name, evenIfDown.get(names.bodies(name)))
  }

  /** Call this once the store has changed. A copy that was read while the invalidation was on its way is doubted too. */
  private applyLocally(invalidation: Invalidation): void {
    const now = this.context.runtime.now()
    for (const mark of marksOf(invalidation)) {
      this.changes.note(mark, invalidation.soft)
      this.changes.times.note(mark, invalidation.soft, now)
    }
  }

  private async repeat(): Promise<void> {
    const left = this.takeMissed()
    try {
      for (; left[0]; left.shift()) {
        await this.send(left[0], true)
        this.context.onRepeated(this.link.name, left[0].heads.length + left[0].tagIds.length)
      }
    } finally {
      for (const invalidation of left) this.keep(invalidation)
    }
  }

  private keep(invalidation: Invalidation): void {
    if (this.successor) {
      this.successor(invalidation)
      return
    }
    for (const name of invalidation.heads) this.addMissed(this.missed.heads, name, invalidation.soft)
    for (const tagId of invalidation.tagIds) this.addMissed(this.missed.tagIds, tagId, invalidation.soft)
  }

  /** Once the list is full, a soft invalidation of everything stands for the rest. */
  private addMissed(list: Map<string, boolean>, name: string, soft: boolean): void {
    const { missed } = this
    if (list.has(name) || name === EVERYTHING || missed.heads.size + missed.tagIds.size < MAX_MISSED) {
      list.set(name, soft && list.get(name) !== false)
    } else if (!missed.hasOverflowed) {
      missed.hasOverflowed = true
      this.addMissed(missed.tagIds, EVERYTHING, true)
      this.context.log.error(
        { server: this.link.name, limit: MAX_MISSED },
        'dogpile: too many invalidations missed a server; all its entries will be marked stale when it returns',
      )
    }
  }

  private takeMissed(): Invalidation[] {
    const { heads, tagIds } = this.missed
    this.missed = { heads: new Map(), tagIds: new Map(), hasOverflowed: false }
    const namesIn = (list: Map<string, boolean>, soft: boolean): string[] =>
      [...list.keys()].filter((name) => list.get(name) === soft)
    return [false, true]
      .map((soft) => ({ heads: namesIn(heads, soft), tagIds: namesIn(tagIds, soft), soft }))
      .filter((each) => each.heads.length + each.tagIds.length > 0)
  }
}

function marksOf({ heads, tagIds }: Invalidation): Mark[] {
  return [...heads, ...tagIds].map(markOf)
}

/** Returns a refusal as a result, and throws any other failure on. */
function unlessDown(error: StoreError): StoreError {
  if (error.reason === 'down') throw error
  return error
}
