import { LRUCache } from 'lru-cache'
import type { Tick } from '../../base/tick'
import { Link } from '../../store/link'
import { StoreError } from '../../store/operation'
import type { Shard, Store } from '../../store/store'
import { type Mark, markOf } from '../format/change-log'
import { groupIdOf, plainKeyOf } from '../format/names'
import { ChangeLog } from './change-log'
import type { Context } from './context'
import { Invalidator } from './invalidator'
import { Pending } from './nested-pending'
import { Poller } from './poller'
import { Journal } from './tag-journal'
import { type TagSet, Tags, type Validity } from './tags'

/** Not `LRUCache`, since users' compilers would then load its declarations, and those of 11.0 fail on a current TypeScript. */
interface TimesByKey {
  readonly size: number
  get(key: string): number | undefined
  set(key: string, time: number): unknown
}

/** This process's side of one server. All that an entry depends on is kept on the server of its head. */
export class Server {
  readonly name: string
  /** For the protocol layer alone. */
  readonly link: Link
  readonly changes: ChangeLog
  readonly tags: Tags
  readonly journal: Journal
  readonly pending: Pending
  readonly invalidator: Invalidator
  readonly poller: Poller
  /** When this process last saw each lock held by another. */
  readonly seenHeld: TimesByKey = new LRUCache<string, number>({ maxSize: 1000, sizeCalculation: () => 1 })
  /** With `nested`, the tag of all that this process made from the server's keys while it could not reach it. */
  readonly outageTag: string

  constructor(
    shard: Shard,
    readonly context: Context,
    currentServers: () => Server[],
  ) {
    const link: Link = new Link(shard, context, {
      probe: () => {
        // Look at the server list, or an idle process would never hand its missed invalidations to a successor.
        currentServers()
        return link.evenIfDown.get(context.names.changeLog).then(() => this.invalidator.repeatMissed())
      },
      // Drop what this process generated during the outage, and all that it made from that.
      onBack: () => {
        this.changes.noteGap()
        for (const { changes } of currentServers()) changes.note(markOf(this.outageTag), false)
      },
    })
    this.name = shard.name
    this.link = link
    this.changes = new ChangeLog(link, context)
    this.tags = new Tags(link, context)
    this.journal = new Journal(link, context)
    this.pending = new Pending(link, context)
    this.invalidator = new Invalidator(link, context, this.changes, this.journal)
    this.poller = new Poller(link, context, this.changes)
    this.outageTag = groupIdOf(`outage ${shard.name}`)
  }

  get isDown(): boolean {
    return this.link.isDown
  }
}

/** Where a key lives. It is a class, since V8 allocates a literal in old space once many have been kept. */
export class Location {
  readonly mark: Mark

  constructor(
    readonly key: string,
    /** The key of its head in the store. */
    readonly name: string,
    /** The same, were the key without a `version`. It chooses the server. */
    readonly plainName: string,
    readonly server: Server,
    private readonly store: Store,
    private readonly shards: readonly Shard[],
  ) {
    this.mark = markOf(name)
  }

  /** False once the server list has changed, and the key may have moved. */
  get isCurrent(): boolean {
    return this.shards === this.store.shards
  }

  get hasVersion(): boolean {
    return this.name !== this.plainName
  }

  /** What the invalidations that this process knows of make of a value of this key that was valid at `since`. */
  validitySince(since: Tick, tags: TagSet): Validity {
    return this.server.changes.validitySince(since, this.mark, tags.marks)
  }
}

/** The store's current servers. */
export class Servers {
  private shards: readonly Shard[] = []
  private byShard = new Map<Shard, Server>()
  private isClosed = false

  constructor(
    private readonly context: Context,
    private readonly store: Store,
  ) {}

  /** Giving where the key was `before` saves hashing it. */
  locate(key: string, before?: Location): Location {
    if (before?.isCurrent) return before
    const shards = this.update()
    const { names } = this.context
    const name = before?.name ?? names.head(key)
    const plainKey = plainKeyOf(key)
    const plainName = before?.plainName ?? (plainKey === key ? name : names.head(plainKey))
    const shard = shards.length === 1 ? (shards[0] as Shard) : this.store.shardFor(plainName)
    return new Location(key, name, plainName, this.byShard.get(shard) as Server, this.store, shards)
  }

  all(): Server[] {
    this.update()
    return [...this.byShard.values()]
  }

  /** Sends the writes that nobody waits for, such as a tag's renewal, and tries the missed invalidations once more. */
  async close(): Promise<void> {
    const servers = this.all()
    this.isClosed = true
    for (const { link } of servers) link.retire()
    const repeats = servers.map(({ name, invalidator }) =>
      invalidator.repeatMissed().catch(({ cause: err }: StoreError) => {
        this.context.log.error({ err, server: name }, 'dogpile: invalidations that missed a server are lost')
      }),
    )
    await Promise.all([...repeats, ...servers.map(({ link }) => link.flush())])
  }

  /** Catches up with a changed server list. Any key may have moved, so every local copy is in doubt. */
  private update(): readonly Shard[] {
    const { shards } = this.store
    if (shards === this.shards) return shards
    const before = this.byShard
    this.shards = shards
    this.byShard = new Map(
      shards.map((shard) => [shard, before.get(shard) ?? new Server(shard, this.context, () => this.all())]),
    )
    const added = shards.filter((shard) => !before.has(shard)).map((shard) => this.byShard.get(shard) as Server)
    if (this.isClosed) for (const { link } of added) link.retire()
    for (const [shard, { link, changes, invalidator }] of before) {
      changes.noteGap()
      if (this.byShard.has(shard)) continue
      link.retire()
      // A new server may be the old one under another address, so it gets the invalidations that missed that.
      const error = new StoreError('down', new Error(`It takes the place of ${link.name}, which missed invalidations`))
      invalidator.handOverTo((missed) => {
        for (const each of added) each.invalidator.repeatLater(missed, error)
      })
    }
    return shards
  }
}

/** Why the store failed. Any error that is not the store's is thrown on. */
export function causeOf(error: unknown): unknown {
  if (error instanceof StoreError) return error.cause
  throw error
}
