import { AsyncLocalStorage } from 'node:async_hooks'
import { inspect } from 'node:util'
import { BusyLists } from '../../base/busy-lists'
import { Cycle } from '../../base/errors'
import { shortened } from '../../base/warn'
import type { Caller } from '../caller'
import { outersTagOf, tagIdOf } from '../entry/names'
import type { Entry, Job } from '../job'
import { Copy } from '../local/copy'
import type { Place } from '../servers'
import { Inputs } from './inputs'

const NONE: readonly Inputs[] = []

/** Knows which generations a call is made from, its outers. There are several for the `load` of a batch. */
export class Nesting {
  private readonly storage = new AsyncLocalStorage<readonly Inputs[]>()
  /** The generations that others may be waiting for, by key. */
  private readonly running = new BusyLists<Inputs>()

  /** Without `isTracked`, a call is known to be inside a generation, and no more is made of that. */
  constructor(readonly isTracked: boolean) {}

  begin({ key, subject }: Job<unknown>, slotOwner: object | undefined): Inputs {
    const inputs = new Inputs(key, subject, slotOwner)
    if (this.isTracked) this.running.add(key, inputs)
    return inputs
  }

  /** It has ended, or has run out of time. Nobody waits for it any more. */
  unlist(inputs: Inputs): void {
    this.running.remove(inputs.key, inputs)
  }

  inside<Returned>(outers: readonly Inputs[], work: () => Returned): Returned {
    return this.storage.run(outers, work)
  }

  outers(): readonly Inputs[] {
    return this.storage.getStore()?.filter((each) => !each.isOver) ?? NONE
  }

  /** Makes `outers` depend on the caller's key, even if `ask` fails or finds nothing: they may go on without it. */
  async read<T, Answer extends { readonly entry: Entry<T> | undefined }>(
    outers: readonly Inputs[],
    caller: Caller<T>,
    place: Place,
    ask: () => Promise<Answer>,
  ): Promise<Answer> {
    const { key, policy } = caller.job
    const tagIds = [outersTagOf(place.plainName), ...policy.tags.map(tagIdOf)]
    for (const outer of outers) outer.addTags(tagIds)
    const waits = outers.map((outer) => outer.waitFor(key))
    try {
      const answer = await ask()
      if (answer.entry instanceof Copy) for (const outer of outers) outer.add(answer.entry)
      return answer
    } catch (error) {
      const { madeFrom } = caller.failure ?? {}
      if (madeFrom) for (const outer of outers) outer.addAll(madeFrom)
      throw error
    } finally {
      for (const end of waits) end()
      if (caller.isCutOff) for (const outer of outers) outer.addUnchecked(place.server)
    }
  }

  /** The error for asking for `key`, if its generation is one of `outers`, or is waiting for one through any others. */
  cycleTo(key: string, outers: readonly Inputs[]): Error | undefined {
    const path = this.pathFrom(key, new Set(outers), new Set())
    if (!path) return undefined
    const names = path.map(({ subject }) => subject.route ?? shortened(inspect(subject.key)))
    return new Cycle([...names, names[0]].join(' → '))
  }

  close(): void {
    this.storage.disable()
  }

  private pathFrom(key: string, goals: ReadonlySet<Inputs>, seen: Set<string>): Inputs[] | undefined {
    if (seen.has(key)) return undefined
    seen.add(key)
    for (const generation of this.running.of(key)) {
      if (goals.has(generation)) return [generation]
      for (const next of generation.awaited) {
        const rest = this.pathFrom(next, goals, seen)
        if (rest) return [generation, ...rest]
      }
    }
    return undefined
  }
}
