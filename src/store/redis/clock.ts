import { real } from '../../base/runtime'
import { type ServerTime, timeBy } from '../store'

/** Clocks drift, and may be set. */
const ASK_EVERY = 10_000

/** What the replies to `TIME` tell of a server's clock. */
export class ServerClock {
  /** The server's clock, less `real.uptime()`. */
  private offset: ServerTime | undefined
  private toldAt = -Infinity

  get isDue(): boolean {
    return real.uptime() - this.toldAt > ASK_EVERY
  }

  now(): ServerTime | undefined {
    return timeBy(this.offset)
  }

  /** Each reply narrows what is known, so a slow one spoils nothing. One that contradicts it is from another clock. */
  note(reply: unknown, sentAt: number): void {
    const [seconds, microseconds] = reply as unknown[]
    const time = Number(seconds) * 1000 + Math.floor(Number(microseconds) / 1000)
    this.toldAt = real.uptime()
    const told = { earliest: time - this.toldAt, latest: time + 1 - sentAt }
    const known = this.offset ?? told
    const both = { earliest: Math.max(told.earliest, known.earliest), latest: Math.min(told.latest, known.latest) }
    this.offset = both.earliest <= both.latest ? both : told
  }
}
