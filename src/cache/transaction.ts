import { AsyncContext } from '../base/async-context'

/** An invalidation that waits for the end of a transaction. It never rejects. */
type Deferred = () => Promise<unknown>

interface Transaction {
  readonly outer: Transaction | undefined
  /** Undefined once it has ended. */
  deferred: Deferred[] | undefined
}

/** All caches in the process share it: uncommitted data is as wrong in a tenant's cache as in the app's. */
const context = new AsyncContext<Transaction>()

/** Runs `work` as a transaction, and then sends the invalidations that it made, or leaves them to the one around it. */
export async function transaction<Result>(work: () => Result | PromiseLike<Result>): Promise<Result> {
  const deferred: Deferred[] = []
  const own: Transaction = { outer: context.current, deferred }
  try {
    return await context.during(own, work)
  } finally {
    // Even after a failure: a commit whose answer was lost looks like one.
    own.deferred = undefined
    const outer = deferredIn(own.outer)
    if (outer) for (const send of deferred) outer.push(send)
    else await Promise.all(deferred.map((send) => send()))
  }
}

/** The list of the open transaction that the caller is in, if there is one. */
export function deferredInvalidations(): Deferred[] | undefined {
  return deferredIn(context.current)
}

function deferredIn(transaction: Transaction | undefined): Deferred[] | undefined {
  return transaction && (transaction.deferred ?? deferredIn(transaction.outer))
}
