import type { Head } from '../../../src/cache/format/head'
import type { Scenario } from './scenario'

/** In true time, whatever the nodes' clocks say. What never ended has an `end` of `Infinity`. */
export interface Span {
  start: number
  end: number
}

export interface Call extends Span {
  node: number
  key: string
  /** One key of a `getMany`, which ends with its slowest key and tells no outcome. */
  batched: boolean
  way?: 'refresh' | 'peek' | 'set'
  /** The generation that made the call. */
  outer?: number
  outcome?: 'fresh' | 'stale' | 'waited' | 'generated'
  /** The generation whose value or error it got. */
  got?: number
  /** The code or message of an error that no generator threw. */
  error?: string
}

export interface Generation extends Span {
  id: number
  node: number
  key: string
  call: Call
  /** `answer` throws a 404, `fail` a 500. */
  fate: 'value' | 'skip' | 'answer' | 'fail' | 'hang'
  tags: string[]
  previous: number | undefined
  /** The calls that it made, with `nested`. */
  inputs: Call[]
  recentlyInvalidated?: boolean
  /** As it began, it read the replica and not the primary. */
  readsReplica?: boolean
  /** For a batch, whose time runs from its locks and not from the call of `load`. */
  abortedAt?: number
}

/** It stands for a write to the database too, which is committed at its `start`. */
export interface Invalidation extends Span {
  node: number
  soft: boolean
  /** With neither, a `clear`. */
  key?: string
  tag?: string
  /** The servers that its rejection named. */
  missed?: string[]
  /** When the replica has the write. Undefined if there is no replica, or the write was rolled back. */
  replicatedAt?: number
  /** It was asked for in a transaction, and lasts from the end of that until `transaction` has settled. */
  wasDeferred?: boolean
}

/** A read in a transaction, whose generator sees what is not committed. */
export interface TransactionRead extends Span {
  node: number
  key: string
  /** What its generator makes, in place of a generation's id. It is negative. */
  uncommitted: number
  got?: number
  error?: string
  generatedAt?: number
  recentlyInvalidated?: boolean
}

/** A head that a server took. */
export interface Write {
  start: number
  key: string
  kind: Head['kind']
  generation: number | undefined
  ttl: number | undefined
  isLagging: boolean | undefined
}

export interface Incident extends Span {
  /** `cut`: a command failed as down. `late`: it was applied after that. */
  kind: 'crash' | 'pause' | 'close' | 'evict' | 'restart' | 'refuse' | 'lag' | 'cut' | 'late'
  node?: number
  server?: string
}

/** An item that a server holds at the end. */
export interface Leftover {
  server: string
  key: string
  /** The parts of its key that follow the namespace. */
  type: string
  id: string | undefined
  expires: boolean
  /** A chunk whose head was replaced, deleted or never stored. */
  lacksHead: boolean
  /** A chunk whose body reached its key's list. */
  wasListed: boolean
  /** What a list of bodies says. */
  text: string | undefined
}

/** All that the checks know: what callers, generators and servers saw. Nothing comes from inside a cache. */
export class History {
  readonly calls: Call[] = []
  readonly generations: Generation[] = []
  readonly invalidations: Invalidation[] = []
  readonly transactionReads: TransactionRead[] = []
  readonly writes: Write[] = []
  readonly incidents: Incident[] = []
  readonly leftovers: Leftover[] = []
  /** When a node's log said that a server was down. */
  readonly outages: (Span & { node: number; server: string })[] = []
  /** How far each node's clock is ahead. */
  readonly skews: number[] = []
  readonly serverOf: Record<string, string> = {}

  constructor(readonly scenario: Scenario) {}
}
