import { real } from '../../base/runtime'
import type { Driver } from './client'
import { Deadlines, NoAnswer } from './deadlines'
import { Warnings } from './warnings'

const DEFAULT_TIMEOUT = 1000
const RETRY_PAUSE = 20
/** Redis begins each of its errors with a code. */
const FROM_REDIS = /^[A-Z]+ /
/** How clients without an offline queue refuse a command while they connect. */
const OFFLINE = /enableOfflineQueue|client is offline|Connection is closed/

/** Makes every client behave alike, whatever it does about queues, retries and time-outs. */
export class Connection {
  readonly warnings: Warnings
  private readonly deadlines = new Map<string, Deadlines>()

  constructor(readonly driver: Driver) {
    this.warnings = new Warnings(driver)
  }

  /**
   * Resolves with the reply to `send`, which may be called more than once. Calls that name the same `server` queue
   * behind each other, and so are timed together.
   */
  async call<T>(server: string, send: (onProgress: () => void) => Promise<T>): Promise<T> {
    const deadlines = this.deadlinesOf(server)
    let isWanted = true
    const sendUntilAnswered = async (): Promise<T> => {
      for (let tries = 0; ; tries++) {
        try {
          return await send(deadlines.restart)
        } catch (error) {
          if (!this.shouldRetry(error as Error, tries)) throw error
          if (tries > 0) await new Promise((resume) => real.setTimeout(resume, RETRY_PAUSE))
          if (!isWanted) throw error
        }
      }
    }
    try {
      return await deadlines.within(sendUntilAnswered())
    } finally {
      isWanted = false
    }
  }

  /** The error to log. It is never the client's own, which carries the command's arguments, and so cached values. */
  explain(error: unknown): Error {
    let message = error instanceof Error ? error.message || error.constructor.name : String(error)
    if (error instanceof NoAnswer && this.driver.status() === 'ready') {
      message += '. If the server is well, a blocking command such as BLPOP holds the client: give the plugin its own.'
    } else if (error instanceof NoAnswer) {
      message += '. The client is not connected.'
      this.warnings.onNotConnected()
    }
    const explained = new Error(message)
    this.warnings.onFailure(explained)
    return explained
  }

  /** ioredis repeats a command whose connection is lost, and node-redis does not. So that is done once here. */
  private shouldRetry({ message }: Error, tries: number): boolean {
    if (FROM_REDIS.test(message) || this.driver.status() === 'closed') return false
    return tries === 0 || OFFLINE.test(message)
  }

  private deadlinesOf(server: string): Deadlines {
    let deadlines = this.deadlines.get(server)
    if (!deadlines) {
      deadlines = new Deadlines(this.driver.timeout || DEFAULT_TIMEOUT)
      this.deadlines.set(server, deadlines)
    }
    return deadlines
  }
}
