import { BusyMap } from '../base/busy-map'

interface Work {
  /** Resolves once it has left the store as it should. */
  close(): Promise<unknown>
}

/** The attempts and invalidations that closing has to see to their end. */
export class UnderWay {
  private readonly byNumber = new BusyMap<number, Work>()
  private count = 0

  /** What it returns takes the work off again. */
  add(work: Work): () => void {
    const number = ++this.count
    this.byNumber.set(number, work)
    return () => this.byNumber.delete(number)
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.byNumber.values().map((work) => work.close()))
  }
}
