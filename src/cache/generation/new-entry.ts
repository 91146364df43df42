import type { Context } from '../context'
import type { Head, Times } from '../entry/head'
import type { NewEntry } from '../entry/layout'
import type { Job, Product } from '../job'
import { lifeOfPlaceholder, type Policy } from '../policy'
import type { Inputs } from './inputs'

/** What is known of the generation that made a product. */
interface Source {
  readonly job: Job<unknown>
  readonly beganAt: number
  readonly inputs: Inputs | undefined
}

export interface Limits extends Pick<NewEntry, 'maxInline'> {
  readonly maxValueBytes: number
}

/** A product with the policy applied. */
export function newEntry({ runtime, log }: Context, source: Source, product: Product, limits: Limits): NewEntry {
  const { maxValueBytes, maxInline } = limits
  const { job, beganAt, inputs } = source
  const { policy, subject } = job
  const { use, staleTtl, staleIfError, keep, wasSet } = product
  let { body, ttl = policy.ttl } = product
  let kind: Head['kind'] = 'stored'
  if (use === 'withhold' || !body) kind = 'withheld'
  else if (use === 'skip' || (use === undefined && ttl === 0 && keep === undefined)) kind = 'skipped'
  const isTooLarge = body !== undefined && body.length > maxValueBytes
  if (body && kind !== 'skipped' && (isTooLarge || inputs?.areStorable === false)) {
    if (isTooLarge)
      log.warn({ ...subject, bytes: body.length, maxValueBytes }, 'dogpile: a value is larger than maxValueBytes')
    if (kind === 'stored') kind = 'skipped'
    body = undefined
  }
  if (ttl > 0 && policy.jitter > 0) ttl *= 1 - policy.jitter * runtime.random()
  const createdAt = runtime.now()
  if (inputs) ttl = Math.min(ttl, Math.max(0, inputs.staleAt - createdAt))
  const life = ttl + Math.max(staleTtl ?? policy.staleTtl, staleIfError ?? policy.staleIfError, keep ?? 0)
  const took = Math.max(0, createdAt - beganAt)
  const times = { createdAt, took, ttl, life, staleTtl, staleIfError, wasSet }
  if (kind === 'skipped') body = undefined
  return { kind, body, times, life: lifeOfHead(kind, body && times, policy), maxInline }
}

/** `entry` as a head of this `kind` with no body. */
export function withoutValue(entry: NewEntry, kind: Head['kind'], policy: Policy): NewEntry {
  return { ...entry, kind, body: undefined, life: lifeOfHead(kind, undefined, policy) }
}

/** A head with no value to serve has to last for the next generation to write against. */
function lifeOfHead(kind: Head['kind'], times: Times | undefined, policy: Policy): number {
  return Math.max(times?.life ?? 0, kind === 'stored' ? 0 : lifeOfPlaceholder(policy))
}
