/* The text of the small items: counters, locks, lists of bodies, the journal's pages and pending invalidations. */

export const COUNTER_DIGITS = 19

/** Counters start at a random number of 19 digits, so one that is evicted or deleted never returns to an old value. */
export function counterStart(entropy: Buffer): bigint {
  return (1n << 62n) | (entropy.readBigUInt64BE() >> 2n)
}

export function isCounter(text: string | undefined): text is string {
  return text?.length === COUNTER_DIGITS && /^\d+$/.test(text)
}

/** How often a counter was raised between two readings. Undefined if it started afresh, or may have. */
export function stepsBetween(before: string, after: string | undefined): number | undefined {
  if (before === after) return 0
  const steps = after === undefined ? 0 : Number(BigInt(after) - BigInt(before))
  return steps > 0 && steps < 2 ** 20 ? steps : undefined
}

/**
 * - `held`: someone is generating.
 * - `cooling`: a generation has just failed, and callers with an old value are not to retry yet.
 * - `free`, `overdue`: released, the latter after `generationTime`. It is written, as no store can delete on a condition.
 */
export type LockState = 'held' | 'cooling' | 'free' | 'overdue'

export function encodeLock(state: LockState, owner: string): Buffer {
  return Buffer.from(`${state} ${owner}`, 'latin1')
}

/** Junk counts as free. */
export function decodeLock(bytes: Buffer): { state: LockState; owner: string | undefined } {
  const [, state = 'free', owner] =
    /^(held|cooling|free|overdue) ([\w-]{16})$/.exec(bytes.toString('latin1', 0, 32)) ?? []
  return { state: state as LockState, owner }
}

/** A body in chunks, as its key's list has it. */
export interface ListedBody {
  /** The id of the head that it was written for, and of the one that that head was to replace. */
  readonly id: string
  readonly replaces: string
  /** How many chunks it has, and their expiry. */
  readonly count: number
  readonly seconds: number
}

export function encodeBodies(bodies: readonly ListedBody[]): Buffer {
  return Buffer.from(` ${bodies.map((body) => `${body.id}:${body.replaces}:${body.count}:${body.seconds};`).join('')}`)
}

/** Junk is left out. */
export function decodeBodies(text = ''): ListedBody[] {
  return Array.from(
    text.matchAll(/([\w-]{16}):([\w-]{16}):(\d{1,6}):(\d{1,9});/g),
    ([, id, replaces, count, seconds]) => ({
      id: id as string,
      replaces: replaces as string,
      count: Number(count),
      seconds: Number(seconds),
    }),
  )
}

export interface JournalLine {
  readonly number: bigint
  readonly soft: boolean
  readonly tagIds: readonly string[]
}

export const LINES_PER_PAGE = 32n
export const EMPTY_PAGE = Buffer.from('\n')

export function encodeLine({ number, soft, tagIds }: JournalLine): Buffer {
  return Buffer.from(`\n${number} ${soft ? 'stale' : 'void'} ${tagIds.join(' ')} .`)
}

/** Junk, and a line that was cut short, are left out. */
export function decodePage(bytes: Buffer): JournalLine[] {
  const lines = bytes.toString('latin1').split('\n')
  return lines
    .filter((line) => /^\d+ .* \.$/.test(line))
    .map((line) => {
      const [number, effect, ...tagIds] = line.slice(0, -2).split(' ')
      return { number: BigInt(number as string), soft: effect === 'stale', tagIds }
    })
}

/** An invalidation appends one note as it begins, and another as it ends. */
export function pendingNotes(id: string, soft: boolean): { begun: Buffer; done: Buffer } {
  return { begun: Buffer.from(` ${soft ? 'stale' : 'void'}:${id}`), done: Buffer.from(` done:${id}`) }
}

/** The notes of the invalidations that have begun and not ended, oldest first. */
export function openNotesIn(bytes: Buffer): { note: string; soft: boolean }[] {
  const notes = new Set(bytes.toString('latin1').split(' '))
  return [...notes].flatMap((note) => {
    const [effect, id] = note.split(':')
    const isOpen = (effect === 'void' || effect === 'stale') && !notes.has(`done:${id}`)
    return isOpen ? [{ note, soft: effect === 'stale' }] : []
  })
}

export function encodeOpenNotes(open: readonly { note: string }[]): Buffer {
  return Buffer.from(` ${open.map(({ note }) => note).join(' ')}`)
}
