import { DeadlineClock } from '../../base/deadline-clock'

export class NoAnswer extends Error {}

/**
 * Ends the wait for one server's calls, whatever the client does with them. Only the oldest call is timed, from the
 * server's last answer: calls that queue behind others that are being answered are no sign of an outage.
 */
export class Deadlines {
  private readonly clock: DeadlineClock
  private readonly waiting: ((error: NoAnswer) => void)[] = []
  private giveUpAt = 0

  constructor(private readonly timeout: number) {
    this.clock = new DeadlineClock(timeout)
  }

  within<T>(call: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.waiting.push(reject) === 1) this.restart()
      const end = (): void => {
        const index = this.waiting.indexOf(reject)
        if (index >= 0) this.waiting.splice(index, 1)
        if (index === 0) this.restart()
      }
      call.then(end, end)
      call.then(resolve, reject)
    })
  }

  /** Gives the oldest call its full time again. A call of several commands does this as each is answered. */
  readonly restart = (): void => {
    if (this.waiting.length > 0) this.giveUpAt = this.clock.watch(this.failOverdue) + this.timeout
  }

  private readonly failOverdue = (now: number): boolean => {
    if (now >= this.giveUpAt) {
      for (const fail of this.waiting.splice(0)) fail(new NoAnswer(`Redis gave no answer within ${this.timeout} ms`))
    }
    return this.waiting.length > 0
  }
}
