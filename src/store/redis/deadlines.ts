import { DeadlineClock } from '../../base/deadline-clock'

type Fail = (error: Error) => void

/**
 * Ends the wait for one shard's calls, whatever the client does with them. Only the oldest is timed, from when it
 * became the oldest: calls that queue behind others that are being answered are no sign of an outage.
 */
export class Deadlines {
  private readonly clock: DeadlineClock
  private readonly waiting: Fail[] = []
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
        if (index === 0 && this.waiting.length > 0) this.restart()
      }
      call.then(end, end)
      call.then(resolve, reject)
    })
  }

  private restart(): void {
    this.giveUpAt = this.clock.watch(this.failOverdue) + this.timeout
  }

  private readonly failOverdue = (now: number): boolean => {
    if (now >= this.giveUpAt) {
      for (const fail of this.waiting.splice(0)) fail(new Error(`Redis gave no answer within ${this.timeout} ms`))
    }
    return this.waiting.length > 0
  }
}
