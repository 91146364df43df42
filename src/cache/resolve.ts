import { Closed } from '../base/errors'
import { merged } from '../base/merged'
import type { Cancel } from '../base/runtime'
import type { Caller } from './caller'
import type { View } from './entry/reader'
import { Attempt, type AttemptEnd } from './generation/attempt'
import type { Failure } from './generation/flight'
import { type Result, saysNoValue } from './job'
import type { Copy } from './local/copy'
import type { Parts } from './parts'

/** The algorithm behind `smartGet`, `smartGetMany`, `reply.cached` and cached routes. */
export async function resolve<T>(parts: Parts, caller: Caller<T>): Promise<Result<T>> {
  const { context, reader, flights } = parts
  try {
    while (!context.isClosed()) {
      // Read the key. A fresh value is the answer.
      const read = await reader.read(caller)
      // For a response with `Vary`, the entry may name another key.
      if (caller.movesOn(read)) continue
      const view = caller.see(read)
      const fresh = caller.fresh(view)
      if (fresh) return caller.serveFresh(fresh)
      // Closing has begun meanwhile, and would not wait for a lock that is taken now to be let go.
      if (context.isClosed()) break

      // Unless this process is at it already, make an attempt: it tries for the lock, and generates if it wins.
      const wasWithheld = flights.isWithheld(view)
      let flight = wasWithheld ? undefined : flights.of(view.place).findLast((each) => caller.follows(each, view))
      if (!flight) {
        const instead = insteadOfGenerating(parts, caller, view, wasWithheld)
        if (instead) return instead
        const attempt = new Attempt(parts, caller, view, wasWithheld)
        const old = caller.job.policy.background === false ? undefined : caller.old(view)
        // The second and third round trips of a miss happen here, and `end` is usually its result.
        const end = await (old ? inBackground(parts, caller, attempt, old) : attempt.claimAndGenerate())
        if (end === 'changed') continue
        if (end === 'locked') flight = attempt.flight
        else if (end.outcome === 'failed') return await recover(parts, caller, end.failure, true)
        else return end
      }

      // Someone else generates. Serve the old value, or with none, wait.
      const old = caller.old(view) ?? (flight.state === 'cooling' ? caller.standIn(view) : undefined)
      if (old) return caller.serve(old)
      // The outcome is empty if the key may have been invalidated before this caller came. It then reads again.
      const outcome = await caller.wait().forFlight(flight)
      if (outcome.failure) return await recover(parts, caller, outcome.failure, false)
      // Nor has it a share in a value that is for other callers, such as another variant.
      const share = caller.shareOf(outcome)
      if (share) return caller.serveFresh(share)
    }
    throw new Closed()
  } finally {
    caller.end()
  }
}

/** Spares the source: throws an error that is remembered, or returns the old value while `maxGenerations` are running. */
function insteadOfGenerating<T>(
  parts: Parts,
  caller: Caller<T>,
  view: View<T>,
  wasWithheld: boolean,
): Result<T> | undefined {
  const { context, errors, limit } = parts
  const { job } = caller
  const remembered = job.refreshes || wasWithheld ? undefined : errors.recall(view.place, job.policy)
  if (remembered && !caller.old(view) && !caller.standIn(view)) {
    context.events.rememberedError.emit(merged(job.subject, { error: remembered.error }))
    caller.fail(remembered)
  }
  const old = limit && !caller.outer && !limit.hasRoomFor(job.batch?.()) ? caller.old(view) : undefined
  return old && caller.serve(old)
}

/** The old value stands in for a failure, if it has not been invalidated while the generation ran. */
async function recover<T>(parts: Parts, caller: Caller<T>, failure: Failure, isOwn: boolean): Promise<Result<T>> {
  const { error } = failure
  if (saysNoValue(error) || parts.context.isClosed()) return caller.fail(failure)
  const standIn = caller.standIn(caller.see(await parts.reader.read(caller)))
  if (!standIn) return caller.fail(failure)
  if (isOwn) logFailure(parts, caller, error)
  return caller.serve(standIn)
}

/** Ends as the attempt does, if that is within the time that `background` gives it. Else with the old value. */
async function inBackground<T>(
  parts: Parts,
  caller: Caller<T>,
  attempt: Attempt<T>,
  old: Copy<T>,
): Promise<AttemptEnd<T>> {
  const { background } = caller.job.policy
  const attempting = attempt.claimAndGenerate()
  if (background) {
    let cancel: Cancel | undefined
    const timeUp = new Promise<undefined>((resolve) => {
      cancel = parts.context.runtime.after(background, () => resolve(undefined))
    })
    const end = await Promise.race([attempting, timeUp]).finally(cancel)
    if (end) return end
  }
  const ended = attempting.then(
    (end) => typeof end === 'object' && end.outcome === 'failed' && logFailure(parts, caller, end.failure.error),
    (error) => logFailure(parts, caller, error),
  )
  caller.job.onBackground?.(ended)
  return caller.serve(old)
}

/** For an error that no caller gets to see. */
function logFailure<T>({ context }: Parts, caller: Caller<T>, err: unknown): void {
  context.log.error({ err, ...caller.job.subject }, 'dogpile: a generation failed while the old value was served')
}
