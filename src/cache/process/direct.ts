import { Closed, GenerationTimeout } from '../../base/errors'
import type { Generation, Job, Product, Result } from '../job'
import type { Core } from './core'
import { isLagging, lagEndsOf } from './lag'
import { namedTagsOf } from './run'

/** Why a generator is run directly, and what the cache around it needs to know of that. */
export interface Direct {
  readonly bypass: string
  readonly addTags?: ((tags: readonly string[]) => void) | undefined
  /** Called when the generator has returned or thrown, with what it made. */
  readonly onEnd?: (product: Product | undefined) => void
  /** Told what the generator made. */
  readonly onProduct?: (product: Product | undefined, generation: Generation<unknown>) => void
}

/**
 * Runs a job's generator as if there were no cache: no entry, no lock and no slot. It serves `enabled: false`, `bypass`,
 * `transaction` and `verify`.
 */
export async function generateDirectly<T>(core: Core, job: Job<T>, direct: Direct): Promise<Result<T>> {
  if (core.isClosed) throw new Closed()
  const { runtime } = core
  const { generationTime, replicaLag } = job.policy
  const { bypass, addTags = () => {} } = direct
  const recentlyInvalidated = replicaLag > 0 && (await isRecentlyInvalidated(core, job))
  const controller = new AbortController()
  const cancel = runtime.after(generationTime, () => controller.abort(new GenerationTimeout(generationTime)))
  const removeTask = core.tasks.add({ close: () => controller.abort(new Closed()) })
  const end = (): void => {
    cancel()
    removeTask()
  }
  controller.signal.addEventListener('abort', end)
  let product: Product | undefined
  try {
    const { signal } = controller
    const generation = { signal, previous: undefined, recentlyInvalidated, isBackground: false, bypass, addTags }
    product = await job.generate(generation)
    direct.onProduct?.(product, generation)
    const now = runtime.now()
    const entry = product?.body && { value: job.open(product.body, false), createdAt: now, staleAt: now }
    return { outcome: 'generated', entry, hadOld: false, stored: false, bypass }
  } finally {
    end()
    direct.onEnd?.(product)
  }
}

/** Whether the job's source may still be behind an invalidation of its key or its tags. It reads only the change log. */
export async function isRecentlyInvalidated(core: Core, job: Job<unknown>): Promise<boolean> {
  const location = core.servers.locate(job.key)
  await location.server.changes.catchUp()
  return isLagging(lagEndsOf(job.policy, location, namedTagsOf(job, location).set, core.runtime.now()))
}
