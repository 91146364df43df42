import type { Tick } from '../../base/tick'
import type { Context } from '../context'
import type { StoredHead } from '../entry/head'
import type { NewEntry } from '../entry/layout'
import type { Product } from '../job'
import { type Copies, sizeOf } from '../local/copies'
import { Copy, type Opened } from '../local/copy'
import type { Stored, Written } from './fence'
import { type Limits, newEntry, withoutValue } from './new-entry'
import type { Run } from './run'

/** A product that is ready to be written. */
export interface Made<T> {
  readonly entry: NewEntry
  readonly opened: Opened<T> | undefined
}

/** What this process has of a result, once the store has had its say. */
export interface Kept<T> {
  readonly copy: Copy<T> | undefined
  readonly began: Tick
  /** Whether a caller who arrived then may have the result. */
  readonly isGoodFor: (arrival: Tick) => boolean
  /** Later callers will find the value, in the store or among the local copies. */
  readonly isStored: boolean
}

/** A larger body goes into chunks, so that checking a local copy against its head never moves much. */
const MAX_INLINE = 16_384

/** This process's side of a result: its local copy, and which waiters may have it. It sends nothing to the store. */
export class Keeper {
  private readonly limits: Limits

  constructor(
    private readonly context: Context,
    private readonly copies: Copies,
    maxValueBytes: number,
  ) {
    // With no copies every hit needs the body, and one in the head saves it a round trip.
    this.limits = { maxValueBytes, maxInline: copies.areKept ? MAX_INLINE : Infinity }
  }

  /** Throws if the job can't open its own product. */
  prepare<T>(run: Run<T>, product: Product): Made<T> {
    const { job, place, tags } = run
    const { body } = product
    return {
      entry: newEntry(this.context, run, product, this.limits),
      opened: body && { value: job.open(body, this.copies.areKept), size: sizeOf(job, place, tags.ids.length, body) },
    }
  }

  /** For a generation which has answered that there is no value, where the key's head was of this `kind`. */
  prepareNothing<T>(run: Run<T>, kind: NewEntry['kind'] = 'stored'): Made<T> {
    const { entry } = this.prepare(run, { body: undefined })
    return { entry: withoutValue(entry, kind === 'stored' ? 'vacant' : kind, run.job.policy), opened: undefined }
  }

  keep<T>(run: Run<T>, made: Made<T>, written: Written): Kept<T> {
    if (written === 'unshared') return this.unshared(run, made)
    if (written !== 'overtaken') return this.shared(run, made, written)
    const { began } = run
    return { copy: copyOf(run, made, undefined), began, isGoodFor: (arrival) => arrival < began, isStored: false }
  }

  private shared<T>(run: Run<T>, made: Made<T>, { head, isStale, sentAt }: Stored): Kept<T> {
    const { kind, body, times } = made.entry
    const { place, began } = run
    const copy = copyOf(run, made, head)
    copy?.noteValid(sentAt, times.createdAt)
    if (isStale) copy?.expireBy(times.createdAt)
    if (copy && body && this.copies.admits(place, copy.size)) this.copies.keep(copy)
    else this.copies.drop(place.key)
    // Some of its inputs' tags were not read behind the write.
    const goodBefore = run.inputs?.areStorable === false ? began : sentAt
    return { copy, began, isGoodFor: (arrival) => arrival < goodBefore, isStored: kind === 'stored' }
  }

  /** The store can't judge it, so the news has to. */
  private unshared<T>(run: Run<T>, made: Made<T>): Kept<T> {
    const { kind, body } = made.entry
    const { place, began } = run
    const copy = copyOf(run, made, undefined)
    copy?.noteValid(began)
    let isKept = false
    if (!run.isInvalidated() && !this.hasLaterCopy(run)) {
      if (copy && body) isKept = this.copies.keep(copy)
      else this.copies.drop(place.key)
    }
    // Asked as late as can be: it may be the waiter's own read that brings the news.
    const isGoodFor = (arrival: Tick): boolean => arrival < began || run.standingByNews() === 'valid'
    return { copy, began, isGoodFor, isStored: kind === 'stored' && isKept }
  }

  /** In an outage, A outlasts its time and B takes over. B's result becomes the local copy, and A's must not replace it. */
  private hasLaterCopy({ place, previous, began, beganAt }: Run<unknown>): boolean {
    const current = this.copies.get(place.key)
    if (!current || current === previous || current.validAt < began) return false
    return current.times.createdAt - current.times.took >= beganAt
  }
}

function copyOf<T>({ place, tags }: Run<T>, made: Made<T>, head: StoredHead | undefined): Copy<T> | undefined {
  const { times, kind } = made.entry
  return made.opened && new Copy({ place, head, tags, times, kind }, made.opened, times.createdAt)
}
