import type { Key } from '../base/key'
import type { Logger } from '../base/logger'

/** What an event is about: the `key` of a value, or the `route` of a response, such as `'/users/:id'`. */
export interface Subject {
  /** The policy's `name`. */
  readonly name: string
  readonly key?: Key
  readonly route?: string
}

export type MissReason = 'absent' | 'stale' | 'invalidated' | 'store-down'

/** Each event's name, and what its listeners get. Durations are milliseconds. */
export interface CacheEvents {
  hit: Subject
  staleHit: Subject
  miss: Subject & { readonly reason: MissReason }
  wait: Subject
  /** `length` is that of the queue for `maxGenerations`, with this caller. */
  queued: Subject & { readonly length: number }
  /** `reason` says why the result was not `stored`. */
  generation: Subject & {
    readonly duration: number
    readonly stored: boolean
    readonly reason?: string | undefined
    readonly bytes: number
  }
  generationError: Subject & { readonly duration: number; readonly error: unknown }
  rememberedError: Subject & { readonly error: unknown }
  takeover: Subject
  invalidation: {
    readonly kind: 'delete' | 'set' | 'tags' | 'purge' | 'clear'
    readonly soft: boolean
    readonly key?: Key
    readonly tags?: readonly string[]
    readonly path?: string
  }
  /** `count` keys and tags, whose invalidation had missed `server`, have now been invalidated there. */
  repeatedInvalidation: { readonly server: string; readonly count: number }
  bypass: Subject & { readonly reason: string }
  /** An invalidation's has no `name`. */
  storeError: Partial<Subject> & { readonly server: string; readonly error: unknown }
  /** An entry has been compared with its source. */
  verification: Subject
  /** They differed at `path`, and no invalidation explains it. `age` is the entry's. */
  mismatch: Subject & { readonly url?: string; readonly age: number; readonly path: string }
}

/** The counter of each event. */
const COUNTERS = {
  hit: 'hits',
  staleHit: 'staleHits',
  miss: 'misses',
  wait: 'waits',
  queued: 'queued',
  generation: 'generations',
  generationError: 'generationErrors',
  rememberedError: 'rememberedErrors',
  takeover: 'takeovers',
  invalidation: 'invalidations',
  repeatedInvalidation: 'repeatedInvalidations',
  bypass: 'bypasses',
  storeError: 'storeErrors',
  verification: 'verifications',
  mismatch: 'mismatches',
} as const satisfies Record<keyof CacheEvents, string>

type Counts = Record<(typeof COUNTERS)[keyof CacheEvents], number>

/** How often each event has happened in this process. */
export interface CacheStats extends Counts {
  /** How many servers count as down now. */
  serversDown: number
}

/** The figures of one `name` in this process. */
export interface NameStats extends Omit<Counts, 'invalidations' | 'repeatedInvalidations'> {
  missesByReason: Record<string, number>
  bypassesByReason: Record<string, number>
  notStoredByReason: Record<string, number>
  /** The milliseconds of all its generations, those that failed too. */
  timeGenerating: number
  /** The bytes of all the results that were stored. */
  bytesStored: number
}

export const OTHER = 'other'
const MAX_NAMES = 1000
const EVENT_NAMES = Object.keys(COUNTERS) as (keyof CacheEvents)[]

/** What has been counted under one name. */
class Tally {
  /** By the event's place in `EVENT_NAMES`. */
  readonly counts = new Float64Array(EVENT_NAMES.length)
  readonly missesByReason: Record<string, number> = {}
  readonly bypassesByReason: Record<string, number> = {}
  readonly notStoredByReason: Record<string, number> = {}
  timeGenerating = 0
  bytesStored = 0
}

/** The figures of each name. */
export class Figures {
  private readonly byName = new Map<string, Tally>()
  /** Most events have the name of the one before. */
  private lastName: string | undefined
  private last = new Tally()

  /** The name to report `name` under. Past the first thousand that is `other`, which bounds memory and metrics. */
  admit(name: string): string {
    if (name === this.lastName || this.byName.has(name)) return name
    if (this.byName.size - Number(this.byName.has(OTHER)) >= MAX_NAMES) return OTHER
    this.byName.set(name, new Tally())
    return name
  }

  of(name: string): Tally {
    if (name === this.lastName) return this.last
    this.last = this.byName.get(name) ?? new Tally()
    this.lastName = name
    if (!this.byName.has(name)) this.byName.set(name, this.last)
    return this.last
  }

  /** A name is listed once something has happened under it. */
  all(): Record<string, NameStats> {
    const used = [...this.byName].filter(([, { counts }]) => counts.some((count) => count > 0))
    const statsOf = ({ counts, ...rest }: Tally): NameStats => {
      const { invalidations: _, repeatedInvalidations: __, ...counters } = countsOf((_, index) => counts[index] ?? 0)
      return { ...counters, ...structuredClone(rest) }
    }
    return Object.fromEntries(used.map(([name, tally]) => [name, statsOf(tally)]))
  }
}

type Listener<Name extends keyof CacheEvents> = (event: CacheEvents[Name]) => unknown
type Add<Name extends keyof CacheEvents> = (tally: Tally, event: CacheEvents[Name]) => void

/** What an event adds to its name's figures, besides its count. */
const ADDS: { readonly [Name in keyof CacheEvents]?: Add<Name> } = {
  miss: (tally, { reason }) => countReason(tally.missesByReason, reason),
  bypass: (tally, { reason }) => countReason(tally.bypassesByReason, reason),
  generation(tally, { duration, reason, bytes }) {
    tally.timeGenerating += duration
    if (reason === undefined) tally.bytesStored += bytes
    else countReason(tally.notStoredByReason, reason)
  },
  generationError(tally, { duration }) {
    tally.timeGenerating += duration
  },
}

function countReason(counts: Record<string, number>, reason: string): void {
  counts[reason] = (counts[reason] ?? 0) + 1
}

/** Listeners are replaced, never changed in place, so that one may unsubscribe while an event goes round. */
class Channel<Name extends keyof CacheEvents> {
  count = 0
  private listeners: readonly Listener<Name>[] = []
  private readonly index: number
  private readonly addTo: Add<Name> | undefined

  constructor(
    eventName: Name,
    private readonly figures: Figures,
    private readonly onError: (error: unknown) => void,
  ) {
    this.index = EVENT_NAMES.indexOf(eventName)
    this.addTo = ADDS[eventName]
  }

  add(listener: Listener<Name>): void {
    this.listeners = [...this.listeners, listener]
  }

  remove(listener: Listener<Name>): void {
    this.listeners = this.listeners.filter((each) => each !== listener)
  }

  emit(event: CacheEvents[Name]): void {
    this.count++
    const { name } = event as Partial<Subject>
    if (name !== undefined) {
      const tally = this.figures.of(name)
      ;(tally.counts[this.index] as number)++
      this.addTo?.(tally, event)
    }
    for (const listener of this.listeners) {
      try {
        const result = listener(event)
        if (result instanceof Promise) result.catch(this.onError)
      } catch (error) {
        this.onError(error)
      }
    }
  }
}

/** One channel per event: `events.hit.emit(subject)`. */
export type Events = { readonly [Name in keyof CacheEvents]: Channel<Name> }

export function createEvents(figures: Figures, log: Logger): Events {
  const onError = (err: unknown): void => log.error({ err }, 'dogpile: an event listener threw')
  return Object.fromEntries(EVENT_NAMES.map((name) => [name, new Channel(name, figures, onError)])) as Events
}

export function countsOf(countOf: (event: keyof CacheEvents, index: number) => number): Counts {
  return Object.fromEntries(EVENT_NAMES.map((event, index) => [COUNTERS[event], countOf(event, index)])) as Counts
}

/** Runs the `work` of a wait or a generation as a span of a trace. */
export type Tracer = <Result>(
  kind: 'wait' | 'generation',
  job: { readonly subject: Subject; batch?(): string },
  work: () => Promise<Result>,
) => Promise<Result>
