import type { Runtime } from '../../base/runtime'
import type { Tick } from '../../base/tick'
import type { Policy } from '../policy'
import type { Place } from '../servers'
import type { Failure } from './flight'
import { recent } from './recent'

const MOST_ERRORS = 10_000

interface Remembered {
  readonly place: Place
  readonly failure: Required<Pick<Failure, 'error' | 'madeFrom'>>
  readonly began: Tick
  readonly failedAt: number
  readonly errorTtl: number
}

/** `errorTtl`: the last error of each key that had no old value. */
export class RecentErrors {
  private readonly byKey = recent<Remembered>(MOST_ERRORS)

  constructor(private readonly runtime: Runtime) {}

  note(
    { place, began }: Pick<Remembered, 'place' | 'began'>,
    { errorTtl }: Policy,
    failure: Remembered['failure'],
  ): void {
    if (errorTtl > 0) this.byKey.set(place.key, { place, began, failure, failedAt: this.runtime.now(), errorTtl })
  }

  forget({ key }: Place): void {
    if (this.byKey.size > 0) this.byKey.delete(key)
  }

  /** Ask after a read of the key, which brings the news of other processes' invalidations. */
  recall(place: Place, policy: Policy): Failure | undefined {
    const known = policy.errorTtl > 0 ? this.byKey.get(place.key) : undefined
    if (known?.place.server !== place.server) return undefined
    const age = this.runtime.now() - known.failedAt
    const isRecent = age >= 0 && age < Math.min(known.errorTtl, policy.errorTtl)
    const { failure, began } = known
    return isRecent && place.standingOf(failure.madeFrom.tags, began) === 'valid' ? failure : undefined
  }
}
