import type { Copies } from './copies'
import type { Copy } from './copy'
import type { Job } from './job'

/** How many times a value may send a caller on to another key. */
export const MAX_HOPS = 8

/** The local copy that would answer `job`. Those that only lead to it are not served, so they need no check. */
export function copyFor<T>(copies: Copies, job: Job<T>): Copy<T> | undefined {
  let copy = copies.get<T>(job.key)
  for (let hops = 0; copy && job.elsewhere; hops++) {
    const key = job.elsewhere(copy.value)
    if (key === undefined) break
    copy = hops < MAX_HOPS ? copies.get<T>(key) : undefined
  }
  return copy
}

/** Whether a copy may be used without asking the store: within `local.ttl`, or while the store is down. */
export function needsNoCheck(copy: Copy, now: number, localTtl: number): boolean {
  const { link } = copy.origin
  if (link.outage) return copy.isUndisputed
  const age = now - copy.checkedAt
  return age < localTtl && age >= 0 && !copy.skewed && copy.stamp > link.epoch.distrustedAt
}
