import { slices } from '../../base/slices'
import type { Link } from '../../store/link'
import { checkAll, type Operation, type StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Context } from '../context'
import { bodyIn, decodeHead, encodeHead } from '../entry/head'
import { versionsTagOf } from '../entry/names'
import type { ChangeLog } from './change-log'
import { type Mark, markOf } from './change-log-format'
import type { Journal } from './journal'
import { type Invalidation, Missed, MOST_MISSED } from './missed'

/** So many commands are under way at once, to stay well within the client's backlog. */
const WINDOW = 1000
const SOFT_TRIES = 4
const PLACEHOLDER_LIFE = 3_600_000

/** Applies invalidations on one server. They try it even if it seems down, since the caller has to know. */
export class Invalidator {
  private readonly missed: Missed
  private repeating: Promise<void> | undefined
  private heir: ((invalidation: Invalidation) => void) | undefined

  constructor(
    private readonly link: Link,
    private readonly changes: ChangeLog,
    private readonly journal: Journal,
    private readonly context: Context,
  ) {
    this.missed = new Missed(() =>
      context.log.error(
        { server: link.name, limit: MOST_MISSED },
        'dogpile: too many invalidations missed a server; all its entries will be marked stale when it returns',
      ),
    )
  }

  /** Whatever becomes of it, it applies to this process's copies and generations. */
  async apply(invalidation: Invalidation, writesJournal: boolean): Promise<void> {
    const marks = marksOf(invalidation)
    let unannounced: StoreError | undefined
    try {
      unannounced = await this.send(invalidation, marks, writesJournal)
    } catch (error) {
      this.repeatLater(invalidation, error as StoreError)
      throw error
    }
    this.changes.note(marks, invalidation.soft)
    if (unannounced) throw unannounced
  }

  /** The server still holds what was to go, so it is not used again before `repeatMissed` has passed. Nor are our copies. */
  repeatLater(invalidation: Invalidation, error: StoreError): void {
    this.keep(invalidation)
    this.link.suspend(error)
    this.changes.note(marksOf(invalidation), invalidation.soft)
  }

  /** Rejects if any are left. */
  repeatMissed(): Promise<void> {
    const repeat = (): Promise<void> => this.repeat()
    this.repeating = this.repeating?.then(repeat, repeat) ?? repeat()
    return this.repeating
  }

  /** Its server has left the list. `heir` gets what missed it, and what is still on its way there and will. */
  leaveTo(heir: (invalidation: Invalidation) => void): void {
    this.heir = heir
    for (const invalidation of this.missed.take()) heir(invalidation)
  }

  private keep(invalidation: Invalidation): void {
    if (this.heir) this.heir(invalidation)
    else this.missed.add(invalidation)
  }

  private async repeat(): Promise<void> {
    const left = this.missed.take()
    try {
      for (; left[0]; left.shift()) {
        const { heads, tagIds } = left[0]
        await this.send(left[0], marksOf(left[0]), true)
        this.context.events.repeatedInvalidation.emit({ server: this.link.name, count: heads.length + tagIds.length })
      }
    } finally {
      for (const invalidation of left) this.keep(invalidation)
    }
  }

  /** Rejects if it may not have been applied. Resolves with an error if it was, but the server has no room for a log. */
  private async send(
    invalidation: Invalidation,
    marks: readonly Mark[],
    writesJournal: boolean,
  ): Promise<StoreError | undefined> {
    const { heads, tagIds, soft } = invalidation
    const { link, journal, changes } = this

    // 1. For tags, draw a number. The journal's line leaves as soon as that is known, in a second trip.
    const drawing = writesJournal && tagIds.length > 0 ? journal.drawNumber() : undefined
    if (drawing && !link.isOrdered) await drawing
    const listing = drawing && journal.writeOnceDrawn(drawing, tagIds, soft)

    // 2. Change the heads and the tags' counters.
    if (soft) for (const names of slices(heads, WINDOW)) await Promise.all(names.map((name) => this.soften(name)))
    let changing: Operation[] = []
    for (const keys of slices(this.keysToChange(invalidation), WINDOW)) {
      if (changing.length > 0) await Promise.all(changing)
      changing = keys.map((key) => (soft ? link.insist.increment(key) : link.insist.delete(key)))
    }
    if (!link.isOrdered) await Promise.all(changing)

    // 3. Append to the change log. Were that first, a process could read it, find its copy good, and hear no more.
    const refusal = await changes.announce(marks, soft).then(() => undefined, unlessDown)

    if (listing) await listing
    checkAll(drawing ? [drawing, ...changing] : changing)
    return refusal
  }

  /**
   * For `delete`, the key's plain head and the tag of its entries with a `version`; for tags, their counters. A soft
   * invalidation deletes no head, and a `set` spares what it has just written.
   */
  private keysToChange({ heads, tagIds, soft, justSet }: Invalidation): string[] {
    const tags = justSet === 'versions' ? tagIds : [...heads.map(versionsTagOf), ...tagIds]
    const keys = soft || justSet === 'plain' ? [] : heads.slice()
    for (const tagId of tags) keys.push(this.context.names.tag(tagId))
    return keys
  }

  /** Rewriting the head also makes a generation that is under way come out stale. One that resists is deleted. */
  private async soften(name: string): Promise<void> {
    const { insist } = this.link
    for (let tries = 0; tries < SOFT_TRIES; tries++) {
      const item = await insist.get(name)
      if (!item) return
      const head = decodeHead(name, item.value)
      if (!head) break
      const { bytes } = encodeHead(name, { ...head, soft: true }, bodyIn(item.value))
      const seconds = expiryFor(head.times?.life ?? PLACEHOLDER_LIFE)
      // A server may change a cas by itself, so the flags show that this was a write.
      const flags = 1 + Math.floor(this.context.runtime.random() * 0xfffffffe)
      const outcome = await insist.writeOver(name, item, bytes, seconds, flags).then(undefined, unlessDown)
      if (outcome === true) return
      // A full server can still delete.
      if (outcome !== false) break
    }
    await insist.delete(name)
  }
}

function marksOf({ heads, tagIds }: Invalidation): Mark[] {
  return [...heads, ...tagIds].map(markOf)
}

/** Hands a refusal on as a result. */
function unlessDown(error: StoreError): StoreError {
  if (error.reason === 'down') throw error
  return error
}
