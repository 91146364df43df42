import { expiryFor, type Item, StoreError } from '../store/store'
import { readChunks } from './chunks'
import type { Context, Tick } from './context'
import type { Copies } from './copies'
import type { Copy } from './copy'
import { encodeHead, type Head, type Times } from './head'
import type { Job } from './job'
import { KnownHeads } from './known-heads'
import type { Link } from './link'
import type { Links } from './links'
import { type Policy, withinTagLimit } from './policy'
import { uniqueId } from './runtime'
import { isKnownValid, readStanding, type Standing, versionsOf } from './tags'

/** Where a key lives. */
export interface Place {
  readonly key: string
  /** The key of its head in the store. */
  readonly name: string
  readonly link: Link
}

/** What a key held at some moment after the caller arrived. Nothing in it was invalidated before then. */
export interface View<T = unknown> extends Place {
  /** Undefined if the store can't be used for this key now. */
  readonly head: Head | undefined
  readonly copy: Copy<T> | undefined
}

/** When a read was sent. What it finds may have been invalidated at any moment since. */
interface Sent {
  readonly stamp: Tick
  readonly at: number
}

const TRIES = 4

/** How long a head must stay for a generation to write against it. */
export function lifeOfPlaceholder(policy: Policy): number {
  return Math.max(60_000, 2 * policy.generationTime)
}

/** The tags that a job names before it generates. */
export function tagsOf(job: Job<unknown>): string[] {
  return withinTagLimit([...job.policy.tags, ...(job.tags?.() ?? [])], 'tags')
}

/** Reads keys from the store, and keeps the local copies in step with what it finds. */
export class Reader {
  private readonly heads = new KnownHeads()
  /**
   * Both maps are replaced, not kept. V8 links each table of a long-lived map to the next, so the bodies that passed
   * through one would outlive every minor collection.
   */
  private due: Map<string, Promise<View>> | undefined
  private loading = new Map<string, Promise<Copy | undefined>>()

  constructor(
    private readonly context: Context,
    private readonly links: Links,
    private readonly copies: Copies,
  ) {}

  placeOf(key: string): Place {
    const name = this.heads.nameOf(key) ?? this.context.names.head(key)
    return { key, name, link: this.links.for(name) }
  }

  /** Shared only among callers who arrive before it is sent: a later one may come after an invalidation. */
  read<T>(job: Job<T>, key: string): Promise<View<T>> {
    this.due ??= this.openTurn()
    const shared = this.due.get(key) as Promise<View<T>> | undefined
    // It fails only if the other job's own callbacks throw.
    if (shared) return shared.catch(() => this.fetch(job, key, true))
    const read = this.context.turnEnd().then(() => this.fetch(job, key, true))
    this.due.set(key, read)
    return read
  }

  /** Reads without leaving a placeholder. */
  peek<T>(job: Job<T>, key: string): Promise<View<T>> {
    return this.fetch(job, key, false)
  }

  /** What this process can tell without the store. */
  offline<T>({ key, name, link }: Place): View<T> {
    const copy = this.copies.get<T>(key)
    return { key, name, link, head: undefined, copy: copy?.isUndisputed ? copy : undefined }
  }

  private openTurn(): Map<string, Promise<View>> {
    void this.context.turnEnd().then(() => {
      this.due = undefined
    })
    return new Map()
  }

  private async fetch<T>(job: Job<T>, key: string, claim: boolean): Promise<View<T>> {
    const place = this.placeOf(key)
    const { name, link } = place
    try {
      for (let tries = 0; tries < TRIES; tries++) {
        const sent: Sent = { stamp: link.epoch.stamp(), at: this.context.runtime.now() }
        const [epoch, item] = await link.get([this.context.names.epoch, name])
        const starting = link.epoch.accept(epoch)
        if (starting) await starting
        const head = this.heads.decode(key, name, item)
        const standing = !head ? 'void' : isKnownValid(link, head) ? 'valid' : await readStanding(link, head)
        if (head && standing !== 'void') {
          return { key, name, link, head, copy: await this.copyOf(job, place, head, standing, sent) }
        }
        const copy = this.ownCopy<T>(key, sent)
        const placeholder = claim ? await this.claim(job, place, item) : undefined
        if (placeholder || !claim) return { key, name, link, head: placeholder, copy }
      }
      throw new StoreError('refused', new Error('An entry keeps vanishing'))
    } catch (error) {
      link.report(error, job.subject)
      return this.offline(place)
    }
  }

  /**
   * Puts a placeholder where there is no valid head. It carries the job's tags, so that invalidating one makes later
   * callers start a generation of their own, not wait for one that can't be stored.
   */
  private async claim(job: Job<unknown>, place: Place, seen: Item | undefined): Promise<Head | undefined> {
    const { names, runtime } = this.context
    const versions = await versionsOf(place.link, [names.everything, ...names.tagIds(tagsOf(job), job.groups?.())])
    const head: Head = { id: uniqueId(runtime), kind: 'vacant', tags: [...versions] }
    const seconds = expiryFor(lifeOfPlaceholder(job.policy))
    return (await place.link.writeOver(place.name, seen, encodeHead(place.name, head), seconds)) ? head : undefined
  }

  private async copyOf<T>(
    job: Job<T>,
    place: Place,
    head: Head,
    standing: Standing,
    sent: Sent,
  ): Promise<Copy<T> | undefined> {
    const { times } = head
    let copy = this.copies.get<T>(place.key)
    if (copy?.origin.headId !== head.id || copy.origin.link !== place.link) {
      const own = this.ownCopy<T>(place.key, sent)
      if (!times || (own && own.createdAt >= times.createdAt)) return own
      copy = head.inline ? this.open(job, place, head, head.inline) : await this.load(job, place, head)
      if (!copy) return own
    }
    if (standing === 'stale' || head.soft) copy.markStale(this.context.runtime.now())
    copy.markChecked(sent.stamp, sent.at)
    if (!this.context.closed && (this.copies.get(place.key)?.stamp ?? 0) <= copy.stamp) this.copies.keep(copy)
    return copy
  }

  /** The copy that this process made while the store would not take it. Any other that predates the read is dropped. */
  private ownCopy<T>(key: string, { stamp, at }: Sent): Copy<T> | undefined {
    const copy = this.copies.get<T>(key)
    if (copy && copy.origin.headId === undefined && copy.isUndisputed) {
      copy.markChecked(stamp, at)
      return copy
    }
    if (copy && copy.stamp < stamp) this.copies.drop(key)
    return undefined
  }

  /** One download serves every read that finds the same head meanwhile. */
  private load<T>(job: Job<T>, place: Place, head: Head): Promise<Copy<T> | undefined> {
    let loading = this.loading.get(head.id) as Promise<Copy<T> | undefined> | undefined
    if (!loading) {
      loading = readChunks(place.link, head)
        .then((body) => body && this.open(job, place, head, body))
        .finally(() => {
          this.loading.delete(head.id)
          if (this.loading.size === 0) this.loading = new Map()
        })
      this.loading.set(head.id, loading)
    }
    return loading
  }

  private open<T>(job: Job<T>, { key, link }: Place, head: Head, body: Buffer): Copy<T> | undefined {
    const tagIds = head.tags.map(([tagId]) => tagId)
    const origin = { key, link, headId: head.id, tagIds, times: head.times as Times, withheld: head.kind !== 'stored' }
    try {
      return this.copies.open(job, origin, body, this.context.runtime.now())
    } catch (err) {
      this.context.log.warn({ err, ...job.subject }, 'dogpile: a stored value could not be opened; it is a miss')
      return undefined
    }
  }
}
