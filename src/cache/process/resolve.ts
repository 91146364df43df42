import { Closed } from '../../base/errors'
import { merged } from '../../base/merged'
import type { Cancel } from '../../base/runtime'
import { type Entry, type Job, type Result, saysNoValue } from '../job'
import { Attempt, type AttemptResult } from './attempt'
import { Caller } from './caller'
import type { Copy } from './copies'
import type { Core } from './core'
import type { Failure } from './run'
import type { Scope } from './scope'
import { readView } from './view'

/**
 * Answers a job. This is the fast path, for a fresh local copy. Within `local.ttl`, or while its server is down, that is
 * served at once. Otherwise one read of the change log confirms it, unless its head is due to be read. All else goes to
 * `resolve`.
 */
export function get<T>(core: Core, job: Job<T>, scope: Scope | undefined): Promise<Result<T>> {
  const earliness = earlinessOf(core, job)
  const copy = core.copies.answering(job)
  if (!copy?.location.isCurrent) return resolve(core, new Caller(core, job, { earliness, scope }))
  const now = core.runtime.now()
  const { server } = copy.location
  const needsCheck = !server.isDown && !copy.isWithinLocalTtl(now, core.localTtl)
  if ((needsCheck && !copy.wasReadLately(now)) || !copy.isFresh(now, earliness) || copy.localValidity() !== 'valid') {
    return resolve(core, new Caller(core, job, { earliness, scope }))
  }
  if (!needsCheck) {
    const result = hit(core, job, copy)
    return job.answersTogether ? core.turn.end().then(() => result) : Promise.resolve(result)
  }
  const { staleAt } = copy
  return server.changes.check().then((isRead) => {
    // `staleAt` moves if another caller's read in the same round trip has found the copy softly invalidated.
    // And the check has brought the server's time up to date, by which the copy may have expired.
    if (!isRead || copy.localValidity() !== 'valid' || copy.staleAt < staleAt || !copy.wasReadLately(now)) {
      return resolve(core, new Caller(core, job, { earliness, scope }))
    }
    if (core.localTtl > 0) copy.noteChecked(now)
    return hit(core, job, copy)
  })
}

/**
 * The algorithm: read the key, and then serve, generate or wait, until the caller has an answer.
 *
 * A `Caller` is one call. All callers of a key in this process share one `Flight`. The first of them makes the `Attempt`
 * to lock, generate and store, and a `Run` is the call of its generator within that.
 */
export async function resolve<T>(core: Core, caller: Caller<T>): Promise<Result<T>> {
  try {
    while (!core.isClosed) {
      // 1. Read the key. A fresh value is the answer. For a response with `Vary`, the entry may name another key.
      const view = caller.see(await readView(core, caller))
      if (!view) continue
      const fresh = caller.fresh()
      if (fresh) return caller.serveFresh(fresh)
      // Take no lock once closing has begun, since nothing would wait for its release.
      if (core.isClosed) break

      // 2. Unless this process is at work on the key already, try for the lock, and generate if that is won.
      const { location, found } = view
      const wasWithheld = core.notes.wasWithheld(location, found?.head)
      const flights = wasWithheld ? [] : core.flights.of(location.key)
      let flight = flights.findLast((each) => each.covers(location, found) && caller.follows(each))
      if (!flight) {
        const recent = wasWithheld || caller.isRefresh ? undefined : core.notes.recentError(location, caller.job.policy)
        const instead = insteadOfGenerating(core, caller, recent)
        if (instead) return instead
        const old = caller.job.policy.background === false || caller.wantsOwnResult ? undefined : caller.old()
        const attempt = new Attempt(core, caller, view, wasWithheld, old !== undefined)
        const result = await (old ? inBackground(core, caller, attempt.start(), old) : attempt.start())
        if (result === 'changed') continue
        if (result === 'busy') flight = attempt.flight
        else if (result.outcome === 'failed') return await recover(core, caller, result.failure, true)
        else return result
      }

      // 3. Someone else generates. Serve the old value, or with none, wait. If that brings no answer, read again.
      const old = caller.old() ?? (flight.state === 'cooling' ? caller.fallback() : undefined)
      if (old) return caller.serve(old)
      const { copy, failure } = await caller.waitFor(flight)
      if (failure) return await recover(core, caller, failure, false)
      if (copy && caller.isAnsweredBy(copy)) return caller.serveFresh(copy)
    }
    throw new Closed()
  } finally {
    caller.end()
  }
}

/** The entry that the key holds, fresh or stale. It never generates, waits or counts. */
export async function peek<T>(core: Core, caller: Caller<T>): Promise<{ entry: Entry<T> | undefined }> {
  while (!core.isClosed) if (caller.see(await readView(core, caller))) return { entry: caller.old() }
  throw new Closed()
}

/** XFetch: the longer the last generation took, the sooner some caller finds the value stale. */
export function earlinessOf({ runtime }: Core, { policy }: Job<unknown>): number {
  return policy.earlyRefresh ? -Math.log(1 - runtime.random()) : 0
}

function hit<T>({ events }: Core, job: Job<T>, entry: Copy<T>): Result<T> {
  events.hit.emit(job.subject)
  return { outcome: 'fresh', entry }
}

/** Spares the source: throws the error that `errorTtl` remembers, or serves the old value if `maxGenerations` are running. */
function insteadOfGenerating<T>(core: Core, caller: Caller<T>, recent: Failure | undefined): Result<T> | undefined {
  const { job } = caller
  if (recent && !caller.old() && !caller.fallback()) {
    core.events.rememberedError.emit(merged(job.subject, { error: recent.error }))
    caller.fail(recent)
  }
  const old = core.limit && !caller.scope && !core.limit.hasRoomFor(job.batch?.()) ? caller.old() : undefined
  return old && caller.serve(old)
}

/** Serves the old value in place of a failure. The key is read again, as it may have been invalidated meanwhile. */
async function recover<T>(core: Core, caller: Caller<T>, failure: Failure, isOwn: boolean): Promise<Result<T>> {
  if (saysNoValue(failure.error) || core.isClosed) return caller.fail(failure)
  caller.see(await readView(core, caller))
  const fallback = caller.fallback()
  if (!fallback) return caller.fail(failure)
  if (isOwn) logFailure(core, caller, failure.error)
  return caller.serve(fallback)
}

/** Ends as the attempt does, if that is within the time that `background` gives it. Else it serves the old value. */
async function inBackground<T>(
  core: Core,
  caller: Caller<T>,
  attempt: Promise<AttemptResult<T>>,
  old: Copy<T>,
): Promise<AttemptResult<T>> {
  const { background } = caller.job.policy
  if (background) {
    let cancel: Cancel | undefined
    const timeUp = new Promise<undefined>((resolve) => {
      cancel = core.runtime.after(background, () => resolve(undefined))
    })
    const result = await Promise.race([attempt, timeUp]).finally(cancel)
    if (result) return result
  }
  const ended = attempt.then(
    (result) =>
      typeof result === 'object' && result.outcome === 'failed' && logFailure(core, caller, result.failure.error),
    (error) => logFailure(core, caller, error),
  )
  caller.hasGenerator = true
  caller.job.onBackground?.(ended)
  return caller.serve(old)
}

/** For an error that no caller gets to see. */
function logFailure<T>({ log }: Core, caller: Caller<T>, err: unknown): void {
  log.error({ err, ...caller.job.subject }, 'dogpile: a generation failed while the old value was served')
}
