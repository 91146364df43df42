import type { Link } from '../../store/link'
import type { Item, Operation, Read } from '../../store/operation'
import { counterStart, decodePage, EMPTY_PAGE, encodeLine, LINES_PER_PAGE, stepsBetween } from '../format/items'
import type { Context } from './context'
import { counterIn, type Validity } from './tags'

const PAGE_SECONDS = 600
/** A generation that has overlapped more lines is not stored. */
const MAX_LINES = 100_000
/** Past so many tags, the index drops the lines that are older than the generation which asks. */
const MAX_INDEXED = 50_000
/** An invalidation writes its line just after it has taken the number, so a missing line is waited for. */
const PAUSES = [5, 20, 75]

/** What the lines after `from`, up to and including `to`, say. */
interface Index {
  from: bigint
  to: bigint
  /** The last line that could not be read, and so may concern any tag. */
  lost: bigint
  /** For each tag, the last line that invalidated it. */
  readonly hard: Map<string, bigint>
  readonly soft: Map<string, bigint>
}

/**
 * A numbered list of the last ten minutes' invalidations of tags on one server. It is for tags that a generator adds as
 * it runs. Their versions were not read before it began, so only the journal shows whether they have changed since.
 */
export class Journal {
  /** Each line is read once, however many generations have overlapped it. */
  private index = emptyIndex(0n)
  private lastLookup: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly link: Link,
    private readonly context: Context,
  ) {}

  /** Reads the counter that holds the number of the last line. */
  readNumber(): Read {
    return this.link.getShared(this.context.names.sequence)
  }

  /** For when `readNumber` has found no counter, but `item`. */
  async createCounter(item: Item | undefined): Promise<string> {
    const start = String(counterStart(this.context.runtime.entropy()))
    if (await this.link.writeOver(this.context.names.sequence, item, Buffer.from(start), 0)) return start
    // Another process was first. If its counter is gone already, no later number will follow ours, which is safe.
    return (await this.lastNumber()) ?? start
  }

  /**
   * Take the number before the tags change. Else a generation could see a new version and no new line, and store old
   * data. Undefined if the counter is missing: generations that added tags then store nothing.
   */
  takeNumber(): Operation<bigint | undefined> {
    return this.link.evenIfDown.increment(this.context.names.sequence)
  }

  /** Never fails: generations treat a missing line as an invalidation of every tag, which is safe. */
  async write(taking: Operation<bigint | undefined>, tagIds: readonly string[], soft: boolean): Promise<void> {
    const { link } = this
    await taking.answered
    const number = taking.error ? undefined : taking.result
    if (number === undefined) return
    const key = this.context.names.journal(number / LINES_PER_PAGE)
    await link.barrier([link.evenIfDown.writeOver(key, undefined, EMPTY_PAGE, PAGE_SECONDS)])?.catch(() => {})
    await link.evenIfDown.append(key, encodeLine({ number, soft, tagIds })).answered
  }

  /** What has become of `tagIds` since line `since`. Call this after reading their versions. */
  async validitySince(since: string, tagIds: readonly string[]): Promise<Validity> {
    const count = stepsBetween(since, await this.lastNumber())
    if (count === undefined || count > MAX_LINES) return 'invalid'
    if (count === 0) return 'valid'
    // Lookups take turns, since each may extend or replace the index.
    const lookup = this.lastLookup.then(() => this.lookUp(BigInt(since), BigInt(since) + BigInt(count), tagIds))
    this.lastLookup = lookup.catch(() => {})
    return lookup
  }

  private async lookUp(from: bigint, to: bigint, tagIds: readonly string[]): Promise<Validity> {
    const known = this.index
    const isTooLarge = from > known.from && known.hard.size + known.soft.size > MAX_INDEXED
    if (from > known.to || to < known.from || isTooLarge) this.index = emptyIndex(from)
    const { index } = this
    if (from < index.from) {
      await this.readLines(from, index.from)
      index.from = from
    }
    if (to > index.to) {
      await this.readLines(index.to, to)
      index.to = to
    }
    const isIn = (lines: Map<string, bigint>): boolean => tagIds.some((tagId) => (lines.get(tagId) ?? 0n) > from)
    if (index.lost > from || isIn(index.hard)) return 'invalid'
    return isIn(index.soft) ? 'stale' : 'valid'
  }

  private async readLines(from: bigint, to: bigint): Promise<void> {
    const { index, link } = this
    const { runtime, names } = this.context
    const unread = new Set(Array.from({ length: Number(to - from) }, (_, offset) => from + BigInt(offset + 1)))
    for (let tries = 0; unread.size > 0 && tries <= PAUSES.length; tries++) {
      if (tries > 0) await new Promise<void>((resume) => runtime.after(PAUSES[tries - 1] as number, resume))
      const pages = new Set(Array.from(unread, (number) => number / LINES_PER_PAGE))
      const items = await Promise.all(Array.from(pages, (page) => link.getShared(names.journal(page))))
      for (const { number, soft, tagIds } of items.flatMap((item) => (item ? decodePage(item.value) : []))) {
        if (!unread.delete(number)) continue
        const lines = soft ? index.soft : index.hard
        for (const tagId of tagIds) if (number > (lines.get(tagId) ?? 0n)) lines.set(tagId, number)
      }
    }
    for (const number of unread) if (number > index.lost) index.lost = number
  }

  private async lastNumber(): Promise<string | undefined> {
    const read = this.readNumber()
    await read.answered
    return counterIn(read)
  }
}

function emptyIndex(at: bigint): Index {
  return { from: at, to: at, lost: 0n, hard: new Map(), soft: new Map() }
}
