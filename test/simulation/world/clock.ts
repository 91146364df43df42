/** No two events share a time, so a history's times also give its order. */
const INSTANT = 1e-6
const MAX_EVENTS = 200_000

/** Virtual time, in milliseconds. */
export class Clock {
  now = 0
  /** The next event is last. */
  private readonly events: { at: number; action: () => void }[] = []

  after(milliseconds: number, action: () => void) {
    const event = { at: this.now + milliseconds, action }
    this.events.splice(this.events.findLastIndex(({ at }) => at > event.at) + 1, 0, event)
  }

  /** Runs until nothing is left to happen. */
  run() {
    return new Promise<void>((resolve, reject) => {
      let count = 0
      const step = () => {
        const event = this.events.pop()
        if (!event) return resolve()
        if (++count > MAX_EVENTS) return reject(new Error('The history never comes to rest'))
        this.now = Math.max(this.now + INSTANT, event.at)
        event.action()
        // A tick queued from a microtask runs once all microtasks have, at a fraction of the cost of an immediate.
        settled.then(queueStep)
      }
      const settled = Promise.resolve()
      const queueStep = () => process.nextTick(step)
      queueStep()
    })
  }
}
