import { type BusyLists, BusyMap } from '../../base/busy-map'
import type { Logger, RateLimitedLog } from '../../base/logger'
import type { Runtime } from '../../base/runtime'
import type { SingleFlight } from '../../base/single-flight'
import type { Turn } from '../../base/turn'
import type { Events, Subject, Tracer } from '../events'
import type { Product } from '../job'
import { causeOf, type Server, type Servers } from '../protocol/servers'
import type { Copies } from './copies'
import type { Flight } from './flight'
import type { Limit } from './limit'
import type { Notes } from './notes'
import type { Run } from './run'

/** The state of one cache in this process. */
export interface Core {
  readonly runtime: Runtime
  readonly turn: Turn
  readonly log: Logger
  readonly limitedLog: RateLimitedLog
  readonly events: Events
  tracer: Tracer | undefined
  readonly servers: Servers
  readonly maxValueBytes: number
  readonly localTtl: number
  readonly isNested: boolean
  readonly copies: Copies
  readonly notes: Notes
  /** By key, oldest first. A key has several if it was invalidated while one was under way. */
  readonly flights: BusyLists<Flight>
  readonly reads: SingleFlight<Promise<unknown>>
  readonly invalidations: SingleFlight<Promise<void>>
  readonly tasks: Tasks
  /** Undefined without `maxGenerations`. */
  readonly limit: Limit | undefined
  /** Calls the run's generator. `maxGenerations` and `nested` wrap this, to follow the calls that it makes. */
  readonly callGenerator: (run: Run<unknown>, slotOwner: string) => Promise<Product | undefined>
  /** How many callers are waiting for another's generation. */
  waiters: number
  /** The app has begun to close, and other plugins may have closed what generators need. */
  isClosing: boolean
  isClosed: boolean
}

/** Counts a failure of the store that the caller goes on without. Any other error is thrown on. */
export function reportStoreError({ events }: Core, server: Server, subject: Partial<Subject>, error: unknown): void {
  events.storeError.emit({ ...subject, server: server.name, error: causeOf(error) })
}

interface Task {
  /** Resolves once it has left the store as it should. */
  close(): unknown
}

/** The generations and invalidations that closing has to see to their end. */
export class Tasks {
  private readonly byNumber = new BusyMap<number, Task>()
  private count = 0

  /** Returns a function that removes it again. */
  add(task: Task): () => void {
    const number = ++this.count
    this.byNumber.set(number, task)
    return () => this.byNumber.delete(number)
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.byNumber.values().map((task) => task.close()))
  }
}
