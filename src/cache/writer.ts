import { commit } from './commit'
import type { Context, Tick } from './context'
import type { Copies } from './copies'
import type { Copy } from './copy'
import { type Draft, draftOf } from './draft'
import type { Fence } from './fence'
import type { Head } from './head'
import type { Product } from './job'
import type { View } from './reader'
import { recentTimes } from './recent-times'
import type { Run } from './run'

export interface Prepared<T> {
  readonly draft: Draft
  readonly copy: Copy<T> | undefined
}

interface Written<T> {
  readonly copy: Copy<T> | undefined
  /** Whether a caller who arrived then may have the result. */
  readonly isGoodFor: (arrival: Tick) => boolean
  readonly isStored: boolean
  /** The head that the generation began with is gone. */
  readonly isReplaced: boolean
}

const WITHHELD_MEMORY = 5000
/** A larger body goes into chunks, so that checking a local copy against its head never moves much. */
const MAX_INLINE = 16_384

/** Puts the result of a generation in the store and among the local copies, or in the latter alone. */
export class Writer {
  /** Keys whose last product was withheld, and the store not told. Without this their callers would queue. */
  private readonly withheldAt = recentTimes(10_000)

  constructor(
    private readonly context: Context,
    private readonly copies: Copies,
    private readonly maxValueBytes: number,
  ) {}

  /** Whether each caller is to generate for itself. */
  isWithheld({ name, head }: View): boolean {
    if (head?.kind === 'withheld') return true
    if (head?.kind === 'stored') return false
    return this.context.runtime.now() - (this.withheldAt.get(name) ?? -Infinity) < WITHHELD_MEMORY
  }

  /** Throws, with nothing written, if the job can't open its own product. */
  prepare<T>(run: Run<T>, product: Product): Prepared<T> {
    const draft = draftOf(run, product, this.maxValueBytes)
    const { key, link } = run.view
    const { times } = draft
    const origin = { key, link, headId: undefined, tagIds: [...run.tagIds], times, withheld: draft.kind === 'withheld' }
    return { draft, copy: product.body && this.copies.open(run.job, origin, product.body, times.createdAt) }
  }

  /** The generation answered that there is no value. */
  drop(run: Run<unknown>): Promise<Written<unknown>> {
    const kind = run.fence?.head.kind ?? 'stored'
    const draft = draftOf(run, { body: undefined }, this.maxValueBytes)
    return this.write(run, { draft: { ...draft, kind: kind === 'stored' ? 'vacant' : kind }, copy: undefined })
  }

  async write<T>(run: Run<T>, { draft, copy }: Prepared<T>): Promise<Written<T>> {
    const { key, name, link } = run.view
    const stamp = link.epoch.stamp()
    const head = run.isDisowned || this.context.closed ? undefined : await this.share(run, draft)
    const isUnshared = head === 'unshared'
    const isValid = isUnshared ? run.isUndisputed : head !== undefined
    const shared = isUnshared ? undefined : head
    const isLatest = isValid && !(isUnshared && this.isOvertaken(run))
    let isKept = false
    if (isLatest && copy && draft.body && draft.kind !== 'skipped' && !this.context.closed) {
      copy.origin.headId = shared?.id
      // A write that the store did not take is no check, so `local.ttl` does not run from it.
      copy.markChecked(stamp, shared ? draft.times.createdAt : -Infinity)
      if (shared?.soft) copy.markStale(draft.times.createdAt)
      isKept = this.copies.keep(copy)
    } else if (isLatest) this.copies.drop(key)
    if (draft.kind === 'withheld' && !shared) this.withheldAt.set(name, this.context.runtime.now())
    else if (draft.kind !== 'vacant') this.withheldAt.delete(name)
    return {
      copy,
      // Asked as late as can be: without a fence, it may be the waiter's own read that shows an invalidation.
      isGoodFor: (arrival) => arrival < run.began || (isUnshared ? run.isUndisputed : isValid && arrival < stamp),
      isStored: draft.kind === 'stored' && (shared !== undefined || isKept),
      isReplaced: shared !== undefined && shared !== run.fence?.head,
    }
  }

  private async share(run: Run<unknown>, draft: Draft): Promise<Head | 'unshared' | undefined> {
    const { fence, view, job } = run
    if (!fence) return 'unshared'
    const report = (error: unknown): void => view.link.report(error, job.subject)
    // With no copies every hit needs the body, and one in the head saves it a round trip.
    const maxInline = this.copies.areKept ? MAX_INLINE : Infinity
    try {
      const head = await commit(run, fence, draft, maxInline)
      // Other processes go on using a fresh copy until the epoch moves.
      if (head && this.wasFresh(fence, view)) await view.link.epoch.raise().catch(report)
      return head
    } catch (error) {
      report(error)
      // There may be room to say that this value can't be shared, so that the others don't each wait their turn.
      if (draft.kind === 'stored') await commit(run, fence, { ...draft, kind: 'skipped' }, 0).catch(() => undefined)
      return 'unshared'
    }
  }

  /** The fence for a result that the store has not judged: whether a later generation's has become the local copy. */
  private isOvertaken({ view, began, beganAt }: Run<unknown>): boolean {
    const current = this.copies.get(view.key)
    if (!current || current === view.copy || current.stamp < began) return false
    const { createdAt, took } = current.origin.times
    return createdAt - took >= beganAt
  }

  private wasFresh({ head }: Fence, { copy }: View): boolean {
    return head.kind === 'stored' && (copy?.isFresh(this.context.runtime.now()) ?? true)
  }
}
