import type { Tick } from '../base/tick'
import { Link } from '../store/link'
import { StoreError } from '../store/operation'
import type { Shard, Store } from '../store/store'
import type { Context } from './context'
import { groupIdOf, plainKeyOf } from './entry/names'
import type { Subject } from './events'
import { ChangeLog } from './invalidation/change-log'
import { type Mark, markOf } from './invalidation/change-log-format'
import { Invalidator } from './invalidation/invalidator'
import { Journal } from './invalidation/journal'
import { Pending } from './invalidation/pending'
import type { Standing } from './invalidation/standing'
import type { TagSet } from './invalidation/tag-set'
import { Tags } from './invalidation/tags'

/** What the cache has for each server. All that an entry depends on is kept on the server of its head. */
export interface Server {
  readonly link: Link
  readonly changes: ChangeLog
  readonly tags: Tags
  readonly journal: Journal
  readonly pending: Pending
  readonly invalidator: Invalidator
  /** With `nested`, the tag of what this process made from its keys while it could not reach it. */
  readonly outageTag: string
  /** Counts a failure of the store that the caller goes on without. Any other error is thrown on. */
  report(error: unknown, subject: Subject): void
}

/** The servers as they were at one time. */
class ServerList {
  readonly shards: readonly Shard[]

  constructor(private readonly store: Store) {
    this.shards = store.shards
  }

  get isCurrent(): boolean {
    return this.shards === this.store.shards
  }
}

/** Where a key lives. A class, since V8 would make a literal in old space once the first few hundred have been kept. */
export class Place {
  readonly mark: Mark

  constructor(
    readonly key: string,
    /** The key of its head in the store. */
    readonly name: string,
    /** The same, were the key without a version. It chooses the server. */
    readonly plainName: string,
    readonly server: Server,
    private readonly list: ServerList,
  ) {
    this.mark = markOf(name)
  }

  /** False once the servers have changed. The key may have moved, and this server then hears of it no more. */
  get isCurrent(): boolean {
    return this.list.isCurrent
  }

  get isPlain(): boolean {
    return this.name === this.plainName
  }

  /** What all that this process has heard makes of a value of this key, with these tags, that was valid at `since`. */
  standingOf(tags: TagSet, since: Tick): Standing {
    return this.server.changes.standingOf(this.mark, tags.marks, since)
  }
}

/** The store's current servers. */
export class Servers {
  private list: ServerList | undefined
  private byShard = new Map<Shard, Server>()

  constructor(
    private readonly context: Context,
    private readonly store: Store,
  ) {}

  /** Where it was `before` saves hashing the key. */
  placeOf(key: string, before?: Place): Place {
    if (before?.isCurrent) return before
    const list = this.follow()
    const { names } = this.context
    const name = before?.name ?? names.head(key)
    const plainKey = plainKeyOf(key)
    const plainName = before?.plainName ?? (plainKey === key ? name : names.head(plainKey))
    const shard = list.shards.length === 1 ? list.shards[0] : this.store.shardFor(plainName)
    return new Place(key, name, plainName, this.byShard.get(shard as Shard) as Server, list)
  }

  all(): Server[] {
    this.follow()
    return [...this.byShard.values()]
  }

  /** Sends the writes that nobody waits for, such as a tag's longer life, and tries the missed invalidations once more. */
  async close(): Promise<void> {
    const servers = this.all()
    for (const { link } of servers) link.retire()
    const repeats = servers.map(({ link, invalidator }) =>
      invalidator.repeatMissed().catch(({ cause: err }: StoreError) => {
        this.context.log.error({ err, server: link.name }, 'dogpile: invalidations that missed a server are lost')
      }),
    )
    await Promise.all([...repeats, ...servers.map(({ link }) => link.flush())])
  }

  /** Catches up with a changed server list. Any key may have moved, so every local copy is in doubt. */
  private follow(): ServerList {
    if (this.list?.isCurrent) return this.list
    const before = this.byShard
    this.list = new ServerList(this.store)
    const { shards } = this.list
    this.byShard = new Map(shards.map((shard) => [shard, before.get(shard) ?? this.connect(shard)]))
    const added = shards.filter((shard) => !before.has(shard)).map((shard) => this.byShard.get(shard) as Server)
    for (const [shard, { link, changes, invalidator }] of before) {
      changes.doubtEverything()
      if (this.byShard.has(shard)) continue
      link.retire()
      // A newcomer may be the same server under another address, or one that discovery had yet to find.
      const error = new StoreError('down', new Error(`It takes the place of ${link.name}, which missed invalidations`))
      invalidator.leaveTo((missed) => {
        for (const each of added) each.invalidator.repeatLater(missed, error)
      })
    }
    return this.list
  }

  private connect(shard: Shard): Server {
    const { context } = this
    const { names, runtime, events } = context
    const outageTag = groupIdOf(`outage ${shard.name}`)
    const link: Link = new Link(shard, context, {
      probe: () => {
        // An idle process would not notice that another server has taken this one's place, and owes it what was missed.
        this.follow()
        return link.insist.get(names.changeLog).then(() => invalidator.repeatMissed())
      },
      // What was generated meanwhile gives way to what the fleet shares. So does all that was made from it.
      onBack: () => {
        changes.doubtEverything()
        for (const other of this.all()) other.changes.note([markOf(outageTag)], false)
      },
    })
    if (context.isClosed()) link.retire()
    const changes = new ChangeLog(link, context)
    const journal = new Journal(link, names, runtime)
    const invalidator = new Invalidator(link, changes, journal, context)
    const report = (error: unknown, subject: Subject): void => {
      if (!(error instanceof StoreError)) throw error
      events.storeError.emit({ ...subject, server: shard.name, error: error.cause })
    }
    const [tags, pending] = [new Tags(link, names, runtime), new Pending(link, names, runtime)]
    return { link, changes, tags, journal, pending, invalidator, outageTag, report }
  }
}
