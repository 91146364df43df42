import type { Shard, Store } from '../store/store'
import type { Context } from './context'
import { Link } from './link'

/** The links to the store's current shards. */
export class Links {
  private shards: readonly Shard[] = []
  private byShard = new Map<Shard, Link>()

  constructor(
    private readonly context: Context,
    private readonly store: Store,
  ) {}

  /** The link to the shard of the head called `name`. All that the entry depends on is kept there too. */
  for(name: string): Link {
    this.follow()
    return this.byShard.get(this.store.shardFor(name)) as Link
  }

  all(): Link[] {
    this.follow()
    return [...this.byShard.values()]
  }

  /** Catches up with a changed server list. Any key may have moved, so no local copy is trusted. */
  follow(): void {
    if (this.shards === this.store.shards) return
    const before = this.byShard
    this.shards = this.store.shards
    this.byShard = new Map(this.shards.map((shard) => [shard, before.get(shard) ?? new Link(this.context, shard)]))
    for (const [shard, link] of before) {
      link.epoch.distrustAll()
      if (!this.byShard.has(shard)) link.retire()
    }
  }

  close(): void {
    for (const link of this.byShard.values()) link.retire()
  }
}
