import { StoreUnavailable } from '../base/errors'
import { expiryFor, StoreError } from '../store/store'
import type { Context } from './context'
import type { Copies } from './copies'
import type { Subject } from './events'
import { decodeHead, encodeHead } from './head'
import { listInvalidation } from './journal'
import type { Link } from './link'
import type { Links } from './links'

/** An invalidation that did not reach a shard: of one key, or of tags. */
export interface Missed {
  readonly link: Link
  readonly key?: string
  readonly tagIds?: readonly string[]
}

/** So many commands are under way at once, to stay well within the client's backlog. */
const WINDOW = 1000
const SOFT_TRIES = 4
const PLACEHOLDER_LIFE = 3_600_000

/** Applies invalidations. They try a shard even if it seemed down, since the caller has to know what became of them. */
export class Invalidator {
  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly copies: Copies,
    private readonly onMissed: (missed: Missed) => void,
  ) {}

  key(key: string, soft: boolean, subject: Subject): Promise<void> {
    const name = this.context.names.head(key)
    return this.apply([this.links.for(name)], { key }, soft, subject, async (link) => {
      if (!soft || !(await this.markStale(link, name))) await link.insist((shard) => shard.delete(name))
    })
  }

  /** Every shard has its own record of a tag, so that an entry depends on its own shard alone. */
  tags(tagIds: readonly string[], soft: boolean): Promise<void> {
    const keys = tagIds.map((tagId) => this.context.names.tag(tagId))
    return this.apply(this.links.all(), { tagIds }, soft, {}, async (link) => {
      await listInvalidation(link, tagIds, soft)
      for (let first = 0; first < keys.length; first += WINDOW) {
        const window = keys.slice(first, first + WINDOW)
        await link.insist((shard) =>
          Promise.all(window.map((key) => (soft ? shard.increment(key) : shard.delete(key)))),
        )
      }
    })
  }

  private async apply(
    links: readonly Link[],
    target: Omit<Missed, 'link'>,
    soft: boolean,
    subject: Subject,
    change: (link: Link) => Promise<void>,
  ): Promise<void> {
    const failures: { server: string; error: unknown }[] = []
    const applyOn = async (link: Link): Promise<void> => {
      try {
        await change(link)
        await link.epoch.raise()
      } catch (error) {
        link.report(error, subject)
        failures.push({ server: link.shard.name, error: (error as StoreError).cause })
        this.applyLocally({ link, ...target }, soft)
      }
    }
    await Promise.all(links.map(applyOn))
    if (failures.length === 0) return
    const servers = failures.map(({ server }) => server).sort()
    throw Object.assign(new StoreUnavailable(servers.join(', ')), { servers, cause: failures[0]?.error })
  }

  /** Rewriting the head also makes a generation that is under way come out stale. False if it keeps changing. */
  private async markStale(link: Link, name: string): Promise<boolean> {
    for (let tries = 0; tries < SOFT_TRIES; tries++) {
      const [item] = await link.insist((shard) => shard.get([name]))
      const head = decodeHead(name, item?.value)
      if (!item) return true
      if (!head) return false
      const marked = encodeHead(name, { ...head, soft: true })
      const seconds = expiryFor(head.times?.life ?? PLACEHOLDER_LIFE)
      try {
        if (await link.insist((shard) => shard.cas(name, marked, item.cas, seconds))) return true
      } catch (error) {
        // A full server can still delete.
        if (!(error instanceof StoreError) || error.reason === 'down') throw error
        return false
      }
    }
    return false
  }

  /** Precisely, because distrusting every copy at each invalidation would make an outage a stampede. */
  private applyLocally(missed: Missed, soft: boolean): void {
    const { link, key } = missed
    const tagIds = new Set(missed.tagIds)
    const concerned =
      key === undefined
        ? this.copies.all().filter(({ origin }) => origin.link === link && origin.tagIds.some((id) => tagIds.has(id)))
        : [this.copies.get(key)]
    for (const copy of concerned) {
      if (soft) copy?.markStale(this.context.runtime.now())
      else if (copy) this.copies.drop(copy.origin.key)
    }
    link.missedAt = this.context.tick()
    this.onMissed(missed)
  }
}
