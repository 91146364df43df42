import type { Logger } from '../../base/logger'
import type { Runtime } from '../../base/runtime'
import type { Turn } from '../../base/turn'
import type { Names } from '../format/names'

/** What all of one cache's servers share. */
export interface Context {
  readonly runtime: Runtime
  readonly turn: Turn
  readonly log: Logger
  readonly names: Names
  /** A larger body goes into chunks. */
  readonly maxInline: number
  /** Told when `count` keys and tags, whose invalidation had missed a server, have been invalidated there. */
  onRepeated(server: string, count: number): void
}
