import { counterIn, stepsBetween } from './counters'
import type { Link } from './link'
import type { Standing } from './tags'

/*
 * A tag that is added during a generation has no version from its beginning to compare with. So invalidations of tags
 * are numbered, and listed by number for a while. The generation looks through those since it began.
 */

const PAGE_LINES = 32n
const PAGE_SECONDS = 600
const MAX_LINES = 100_000
/** An invalidation lists itself just after it has drawn its number. */
const PAUSES = [5, 20, 75]

/** Call this before the tags are changed. */
export async function listInvalidation(link: Link, tagIds: readonly string[], soft: boolean): Promise<void> {
  const { names } = link.context
  const number = await link.insist((shard) => shard.increment(names.sequence))
  // Without the counter, or without this line, generations can't rule the invalidation out, which is safe.
  if (number === undefined) return
  const key = names.journal(number / PAGE_LINES)
  const line = Buffer.from(`\n${number} ${soft ? 'stale' : 'void'} ${tagIds.join(' ')} .`)
  const append = (): Promise<boolean> => link.run((shard) => shard.append(key, line))
  try {
    if (!(await append()) && !(await link.writeOver(key, undefined, line, PAGE_SECONDS))) await append()
  } catch {}
}

/** What has become of `tagIds` since the sequence stood at `since`. Call this after reading their versions. */
export async function standingSince(link: Link, since: string, tagIds: ReadonlySet<string>): Promise<Standing> {
  const { names, runtime } = link.context
  const count = stepsBetween(since, counterIn((await link.get([names.sequence]))[0]))
  if (count === undefined || count > MAX_LINES) return 'void'
  const unread = new Set(Array.from({ length: count }, (_, index) => String(BigInt(since) + BigInt(index + 1))))
  let standing: Standing = 'valid'
  for (let tries = 0; unread.size > 0; tries++) {
    if (tries > PAUSES.length) return 'void'
    if (tries > 0) await new Promise<void>((resume) => runtime.after(PAUSES[tries - 1] as number, resume))
    for (const [number, effect, ...listed] of await linesAround(link, unread)) {
      if (!unread.delete(number as string) || !listed.some((tagId) => tagIds.has(tagId))) continue
      if (effect !== 'stale') return 'void'
      standing = 'stale'
    }
  }
  return standing
}

async function linesAround(link: Link, numbers: ReadonlySet<string>): Promise<string[][]> {
  const pages = new Set(Array.from(numbers, (number) => link.context.names.journal(BigInt(number) / PAGE_LINES)))
  const lines = (await link.get([...pages])).flatMap((page) => page?.value.toString('latin1').split('\n') ?? [])
  return lines.filter((line) => line.endsWith(' .')).map((line) => line.split(' '))
}
