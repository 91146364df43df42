import { clocks } from './checks/clocks'
import { database } from './checks/database'
import { failure } from './checks/failure'
import { garbage } from './checks/garbage'
import { invalidation } from './checks/invalidation'
import { lock } from './checks/lock'
import { nesting } from './checks/nesting'
import { once } from './checks/once'
import { outage } from './checks/outage'
import { settling } from './checks/settling'
import { source } from './checks/source'
import { writes } from './checks/writes'
import { World } from './world/world'

const CHECKS = {
  ...database,
  ...settling,
  ...once,
  ...lock,
  ...invalidation,
  ...failure,
  ...outage,
  ...clocks,
  ...source,
  ...nesting,
  ...writes,
  ...garbage,
}

export const RULES = Object.keys(CHECKS)

/** Runs the history of `seed`. For each rule: how many cases met its conditions, and the first that broke it. */
export async function examine(seed: number, rules = RULES) {
  const history = await new World(seed).run().catch((cause) => {
    throw new Error(`The history of seed ${seed} could not be run`, { cause })
  })
  const verdicts = rules.map((rule) => {
    const verdict = { rule, cases: 0, breach: undefined as object | undefined }
    try {
      CHECKS[rule](history, (holds, about) => {
        verdict.cases++
        if (!holds) verdict.breach ??= about
      })
    } catch (cause) {
      throw new Error(`The history of seed ${seed} could not be held against "${rule}"`, { cause })
    }
    return verdict
  })
  return { history, verdicts }
}

/** For each rule: how many cases met its conditions in `count` histories, and the seeds that broke it. */
export async function explore(firstSeed: number, count: number) {
  const findings = Object.fromEntries(RULES.map((rule) => [rule, { cases: 0, seeds: [] as number[] }]))
  for (let seed = firstSeed; seed < firstSeed + count; seed++) {
    for (const { rule, cases, breach } of (await examine(seed)).verdicts) {
      findings[rule].cases += cases
      if (breach) findings[rule].seeds.push(seed)
    }
    // A history never returns to the event loop, which the test runner needs now and then.
    if (seed % 100 === 0) await new Promise(setImmediate)
  }
  return findings
}
