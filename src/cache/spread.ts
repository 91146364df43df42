import { StoreUnavailable } from '../base/errors'
import type { StoreError } from '../store/operation'
import { EVERYTHING, groupIdOf, outersTagOf, tagIdOf } from './entry/names'
import type { Subject } from './events'
import type { Invalidation } from './invalidation/missed'
import type { Place, Server, Servers } from './servers'

export interface Target {
  readonly tags?: readonly string[]
  readonly groups?: readonly string[]
  readonly everything?: boolean
  readonly soft?: boolean
}

/** An invalidation whose notes were evicted, or outlasted, is made again so often at most. */
const TRIES = 3

/** Takes each invalidation to the servers that it concerns. It applies wherever it can, and then rejects if it missed one. */
export class Spread {
  constructor(
    private readonly servers: Servers,
    private readonly isNested: boolean,
  ) {}

  ofKey(
    { plainName, server }: Place,
    soft: boolean,
    subject: Subject,
    justSet?: Invalidation['justSet'],
  ): Promise<void> {
    const tagIds = this.isNested ? [outersTagOf(plainName)] : []
    return this.send({ heads: [plainName], tagIds, soft, justSet }, server, subject)
  }

  /** Marks stale what was made from a key, and leaves the key itself alone. */
  async ofOuters({ plainName }: Place, subject: Subject): Promise<void> {
    if (this.isNested) await this.send({ heads: [], tagIds: [outersTagOf(plainName)], soft: true }, undefined, subject)
  }

  ofTags({ tags = [], groups = [], everything, soft = false }: Target): Promise<void> {
    const tagIds = everything ? [EVERYTHING] : [...tags.map(tagIdOf), ...groups.map(groupIdOf)]
    // No generator can add a group, or the tag of everything: its claim has their versions, so the journal need not.
    const writesJournal = tags.length > 0
    return this.send({ heads: [], tagIds, soft }, undefined, {}, writesJournal)
  }

  /** The heads are on `home`. Every server has its own counter of a tag, so that an entry depends on its own alone. */
  private async send(
    whole: Invalidation,
    home: Server | undefined,
    subject: Subject,
    writesJournal = false,
  ): Promise<void> {
    const tagsAlone: Invalidation = { heads: [], tagIds: whole.tagIds, soft: whole.soft }
    const delivery = new Delivery(whole.tagIds.length > 0 ? this.servers.all() : home ? [home] : [], subject)
    const partOf = (server: Server): Invalidation => (server === home ? whole : tagsAlone)
    await (this.isNested ? applyTwice(delivery, partOf, tagsAlone) : delivery.apply(partOf, writesJournal))
    delivery.throwIfMissed()
  }
}

/**
 * A page's server is invalidated; the page is generated anew, from a user whose server is not yet; then that one is.
 * The second time voids the page, and is the one that the journal lists.
 */
async function applyTwice(
  delivery: Delivery,
  partOf: (server: Server) => Invalidation,
  tags: Invalidation,
): Promise<void> {
  for (let tries = 0; tries < TRIES; tries++) {
    const ends = await Promise.all(delivery.servers.map(({ pending }) => pending.begin(tags.tagIds, tags.soft)))
    await delivery.apply(partOf, false)
    await delivery.apply(() => tags, true)
    const lasted = await Promise.all(ends.map((end) => end()))
    if (delivery.hasMissed || !lasted.includes(false)) return
  }
}

/** One invalidation's way to its servers. One that has failed is not tried again. */
class Delivery {
  private readonly missed: string[] = []
  private cause: unknown

  constructor(
    private reached: readonly Server[],
    private readonly subject: Subject,
  ) {}

  get servers(): readonly Server[] {
    return this.reached
  }

  get hasMissed(): boolean {
    return this.missed.length > 0
  }

  apply(partOf: (server: Server) => Invalidation, writesJournal: boolean): Promise<unknown> {
    const applyOn = (server: Server): Promise<void> =>
      server.invalidator.apply(partOf(server), writesJournal).catch((error: StoreError) => {
        server.report(error, this.subject)
        this.reached = this.reached.filter((other) => other !== server)
        this.missed.push(server.link.name)
        this.cause ??= error.cause
      })
    return this.reached.length === 1 ? applyOn(this.reached[0] as Server) : Promise.all(this.reached.map(applyOn))
  }

  throwIfMissed(): void {
    const { missed, cause } = this
    if (this.hasMissed) throw Object.assign(new StoreUnavailable(missed.sort().join(', ')), { servers: missed, cause })
  }
}
