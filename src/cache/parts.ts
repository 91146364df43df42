import type { LRUCache } from 'lru-cache'
import type { Context } from './context'
import type { Reader } from './entry/reader'
import type { Flights } from './generation/flights'
import type { Keeper } from './generation/keeper'
import type { Limit } from './generation/limit'
import type { Nesting } from './generation/nesting'
import type { RecentErrors } from './generation/recent-errors'
import type { UnderWay } from './under-way'

/** What the algorithm works with. A cache has one of each. */
export interface Parts {
  readonly context: Context
  readonly reader: Reader
  readonly keeper: Keeper
  readonly flights: Flights
  readonly errors: RecentErrors
  /** Undefined without `maxGenerations`. */
  readonly limit: Limit | undefined
  /** Undefined without that, and without `nested`. */
  readonly nesting: Nesting | undefined
  /** For `Lock`. */
  readonly seenHeld: LRUCache<string, number>
  readonly underWay: UnderWay
}
