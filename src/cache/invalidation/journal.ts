import type { Runtime } from '../../base/runtime'
import type { Link } from '../../store/link'
import type { Item, Operation, Read } from '../../store/operation'
import type { Names } from '../entry/names'
import { counterIn, randomStart, stepsBetween, writeCounter } from './counters'
import type { Standing } from './standing'

const PAGE_LINES = 32n
const PAGE_SECONDS = 600
const MAX_LINES = 100_000
/** An invalidation writes its line just after it has drawn the number. */
const PAUSES = [5, 20, 75]
const NEW_PAGE = Buffer.from('\n')

/**
 * The invalidations on one server of tags that a generator could add, numbered, for ten minutes. A generator reads a row;
 * the row's tag is invalidated; the generator adds that tag. Its version now looks fine: only the journal shows what happened.
 */
export class Journal {
  constructor(
    private readonly link: Link,
    private readonly names: Names,
    private readonly runtime: Runtime,
  ) {}

  /** Finds the number of the last line. */
  readNumber(): Read {
    return this.link.getShared(this.names.sequence)
  }

  /** For when `readNumber` has found no counter, but `item`. */
  async startNumbers(item: Item | undefined): Promise<string> {
    const start = String(randomStart(this.runtime))
    if (await writeCounter(this.link, this.names.sequence, item, start, 0)) return start
    // Another process was first. If its counter is gone already, no later number will fit ours, which is safe.
    return (await this.lastNumber()) ?? start
  }

  /**
   * Comes before the tag changes. Else a generator reads a row; its tag is deleted; the generator adds the tag, finds no new
   * number, and stores the old row. Undefined if the counter is missing: a generation that added tags then stores nothing.
   */
  drawNumber(): Operation<bigint | undefined> {
    return this.link.insist.increment(this.names.sequence)
  }

  /** Never fails: without the line, generations can't rule the invalidation out, which is safe. */
  async writeOnceDrawn(
    drawing: Operation<bigint | undefined>,
    tagIds: readonly string[],
    soft: boolean,
  ): Promise<void> {
    const { link } = this
    await drawing.answered
    const number = drawing.error ? undefined : drawing.result
    if (number === undefined) return
    const key = this.names.journal(number / PAGE_LINES)
    const line = Buffer.from(`\n${number} ${soft ? 'stale' : 'void'} ${tagIds.join(' ')} .`)
    const opening = link.insist.writeOver(key, undefined, NEW_PAGE, PAGE_SECONDS)
    if (!link.isOrdered) await opening.answered
    await link.insist.append(key, line).answered
  }

  /** What has become of `tagIds` since line `since`. Call this after reading their versions. */
  async standingSince(since: string, tagIds: ReadonlySet<string>): Promise<Standing> {
    const count = stepsBetween(since, await this.lastNumber())
    if (count === undefined || count > MAX_LINES) return 'void'
    const unread = new Set(Array.from({ length: count }, (_, index) => String(BigInt(since) + BigInt(index + 1))))
    let standing: Standing = 'valid'
    for (let tries = 0; unread.size > 0; tries++) {
      if (tries > PAUSES.length) return 'void'
      if (tries > 0) await new Promise<void>((resume) => this.runtime.after(PAUSES[tries - 1] as number, resume))
      for (const [number, effect, ...listed] of await this.linesAround(unread)) {
        if (!unread.delete(number as string) || !listed.some((tagId) => tagIds.has(tagId))) continue
        if (effect !== 'stale') return 'void'
        standing = 'stale'
      }
    }
    return standing
  }

  private async lastNumber(): Promise<string | undefined> {
    const read = this.readNumber()
    await read.answered
    return counterIn(read)
  }

  private async linesAround(numbers: ReadonlySet<string>): Promise<string[][]> {
    const pages = new Set(Array.from(numbers, (number) => this.names.journal(BigInt(number) / PAGE_LINES)))
    const items = await Promise.all(Array.from(pages, (page) => this.link.getShared(page)))
    const lines = items.flatMap((page) => page?.value.toString('latin1').split('\n') ?? [])
    return lines.filter((line) => line.endsWith(' .')).map((line) => line.split(' '))
  }
}
