import { AsyncLocalStorage } from 'node:async_hooks'

/** A value that follows some work through all that it awaits. It is on only during such work, since on Node 20 it slows every promise. */
export class AsyncContext<T> {
  private readonly storage = new AsyncLocalStorage<T>()
  private users = 0

  /** A timer or a pooled connection may keep a value long after its work has ended. */
  get current(): T | undefined {
    return this.storage.getStore()
  }

  async during<Result>(value: T, work: () => Result | PromiseLike<Result>): Promise<Result> {
    this.users++
    try {
      // Awaited inside, since a query builder starts its work only when its `then` is called.
      return await this.storage.run(value, async () => await work())
    } finally {
      if (--this.users === 0) this.storage.disable()
    }
  }
}
