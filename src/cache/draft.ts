import type { Head, Times } from './head'
import type { Product } from './job'
import type { Run } from './run'

/** A product with the policy applied: what is to become of the key. */
export interface Draft {
  readonly kind: Head['kind']
  readonly body: Buffer | undefined
  readonly times: Times
}

export function draftOf(run: Run<unknown>, product: Product, maxValueBytes: number): Draft {
  const { policy, subject } = run.job
  const { runtime, log } = run.view.link.context
  const { use, staleTtl, staleIfError, keep } = product
  let { body, ttl = policy.ttl } = product
  let kind: Head['kind'] = 'stored'
  if (use === 'withhold' || !body) kind = 'withheld'
  else if (use === 'skip' || (use === undefined && ttl === 0 && keep === undefined)) kind = 'skipped'
  if (body && body.length > maxValueBytes && kind !== 'skipped') {
    log.warn({ ...subject, bytes: body.length, maxValueBytes }, 'dogpile: a value is larger than maxValueBytes')
    if (kind === 'stored') kind = 'skipped'
    else body = undefined
  }
  if (ttl > 0 && policy.jitter > 0) ttl *= 1 - policy.jitter * runtime.random()
  const createdAt = runtime.now()
  const life = ttl + Math.max(staleTtl ?? policy.staleTtl, staleIfError ?? policy.staleIfError, keep ?? 0)
  const took = Math.max(0, createdAt - run.beganAt)
  return { kind, body, times: { createdAt, took, ttl, life, staleTtl, staleIfError } }
}
