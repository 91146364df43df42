import { AsyncLocalStorage } from 'node:async_hooks'
import { BusyMap } from '../../base/busy-map'

/** One generator at work, or the one `load` of a batch's keys. */
export interface Scope {
  /** Whose slot of `maxGenerations` it runs in. The generations inside it share that. */
  readonly slotOwner: string
  /** For how many keys it is still running. What its timers and stray promises ask for afterwards is outside it. */
  keys: number
}

/** Tells which generator a call comes from. The async context slows every promise, so only options that need it turn it on. */
export class Scopes {
  private readonly storage = new AsyncLocalStorage<Scope | undefined>()
  private readonly byBatch = new BusyMap<string, Scope>()

  current(): Scope | undefined {
    const scope = this.storage.getStore()
    return scope?.keys ? scope : undefined
  }

  inside<Returned>(scope: Scope | undefined, work: () => Returned): Returned {
    return this.storage.run(scope, work)
  }

  /** Runs `generate` in a new scope, or in that of its `batch`. */
  async open<T>(batch: string | undefined, slotOwner: string, generate: (scope: Scope) => Promise<T>): Promise<T> {
    const scope = (batch && this.byBatch.get(batch)) || { slotOwner, keys: 0 }
    if (batch) this.byBatch.set(batch, scope)
    scope.keys++
    try {
      return await this.storage.run(scope, generate, scope)
    } finally {
      if (--scope.keys === 0 && batch) this.byBatch.delete(batch)
    }
  }

  close(): void {
    this.storage.disable()
  }
}
