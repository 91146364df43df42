import type { Tick } from './context'
import type { Copy } from './copy'
import type { Fence } from './fence'
import type { Missed } from './invalidator'
import type { Generation, Job } from './job'
import { MAX_TAGS, withinTagLimit } from './policy'
import { tagsOf, type View } from './reader'

/** One call of a job's `generate`. */
export class Run<T> implements Generation<T> {
  /** Undefined if the store can't be used: the result is then for this process alone. */
  fence: Fence | undefined
  previous: Copy<T> | undefined
  began: Tick = 0
  beganAt = 0
  readonly tagIds: Set<string>
  private readonly tags: Set<string>
  /** Tags whose invalidation did not reach the store, and which the generator may still add. */
  private readonly missedTagIds = new Set<string>()
  private missedKey = false
  private unnoticedFrom: Tick = Infinity
  private controller: AbortController | undefined

  constructor(
    readonly job: Job<T>,
    readonly view: View<T>,
  ) {
    const { names } = view.link.context
    this.tags = new Set(tagsOf(job))
    this.tagIds = new Set([names.everything, ...names.tagIds([...this.tags], job.groups?.())])
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController()
    return this.controller.signal
  }

  /** This process invalidated it while the store could not be told. */
  get isDisowned(): boolean {
    if (this.view.link.missedAt > this.unnoticedFrom) return true
    return this.missedKey || (this.missedTagIds.size > 0 && [...this.tagIds].some((id) => this.missedTagIds.has(id)))
  }

  /** Whether no invalidation is known to have happened on its shard since it began. */
  get isUndisputed(): boolean {
    return this.view.link.epoch.changedAt < this.began && !this.isDisowned
  }

  begin(): void {
    const { context } = this.view.link
    this.began = context.tick()
    this.beganAt = context.runtime.now()
  }

  addTags(tags: readonly string[]): void {
    const added = [...new Set(tags)].filter((tag) => !this.tags.has(tag))
    if (this.tags.size + added.length > MAX_TAGS) withinTagLimit([...this.tags, ...added], 'tags')
    for (const tag of added) this.tags.add(tag)
    for (const tagId of this.view.link.context.names.tagIds(added)) this.tagIds.add(tagId)
  }

  abort(reason: Error): void {
    this.controller ??= new AbortController()
    this.controller.abort(reason)
  }

  /** From now on any missed invalidation counts, so that a generator that never returns need not be kept track of. */
  stopNoticing(): void {
    this.unnoticedFrom = this.view.link.context.tick()
  }

  notice({ link, key, tagIds }: Missed): void {
    if (link !== this.view.link) return
    if (key === this.view.key) this.missedKey = true
    for (const tagId of tagIds ?? []) this.missedTagIds.add(tagId)
  }
}
