import { AsyncContext } from '../base/async-context'
import { StoreUnavailable } from '../base/errors'

/** An invalidation whose write has been made, so that its failure is only logged. */
export interface Deferred {
  send(): Promise<unknown>
  logFailure(error: unknown): void
}

/** All caches in the process share it: uncommitted data is as wrong in a tenant's cache as in the app's. */
const context = new AsyncContext<Transaction>()

class Transaction {
  isOpen = true
  /** The invalidations of one round were made together. Those of the next may have awaited them. */
  readonly rounds: Deferred[][] = []
  private round: Deferred[] | undefined

  constructor(public outer: Transaction | undefined) {}

  defer(invalidation: Deferred): void {
    if (!this.round) {
      this.round = []
      this.rounds.push(this.round)
      void Promise.resolve().then(() => {
        this.round = undefined
      })
    }
    this.round.push(invalidation)
  }
}

/** Runs `work` as a transaction, and then sends the invalidations that it made, or leaves them to the one around it. */
export async function transaction<Result>(work: () => Result | PromiseLike<Result>): Promise<Result> {
  const own = new Transaction(openTransaction())
  try {
    return await context.during(own, work)
  } finally {
    // Even after a failure: a commit whose answer was lost looks like one.
    own.isOpen = false
    own.outer = firstOpen(own.outer)
    const rounds = own.rounds.splice(0)
    if (own.outer) for (const round of rounds) own.outer.rounds.push(round)
    else await sendInOrder(rounds)
  }
}

/** The transaction that the caller is in, if there is one. */
export function openTransaction(): Transaction | undefined {
  return firstOpen(context.current)
}

function firstOpen(innermost: Transaction | undefined): Transaction | undefined {
  let each = innermost
  while (each && !each.isOpen) each = each.outer
  return each
}

/**
 * Sends each round after the one before, so that a page is not rebuilt from a value that has yet to be invalidated. Once
 * a server is missed, the rest go together, or each round would sit out a time-out. It never rejects, and logs equal
 * errors once.
 */
export async function sendInOrder(rounds: readonly (readonly Deferred[])[]): Promise<void> {
  const logged = new Set<string | undefined>()
  let hasMissed = false
  const send = async (invalidation: Deferred): Promise<void> => {
    try {
      await invalidation.send()
    } catch (error) {
      const message = (error as Error | undefined)?.message
      hasMissed ||= error instanceof StoreUnavailable
      if (!logged.has(message)) invalidation.logFailure(error)
      logged.add(message)
    }
  }
  const sending: Promise<unknown>[] = []
  for (const round of rounds) {
    sending.push(Promise.all(round.map(send)))
    if (!hasMissed) await sending.at(-1)
  }
  await Promise.all(sending)
}
