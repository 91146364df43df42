import { inspect } from 'node:util'
import { examine } from './explore'

const show = (value: unknown) =>
  inspect(value, { depth: 4, breakLength: Infinity, compact: true }).replace(/(\.\d{3})\d+/g, '$1')

/** What broke `rule` in the history of `seed`, how to replay it, and all that happened in order. */
export async function report(seed: number, rule: string) {
  const { history, verdicts } = await examine(seed, [rule])
  const { scenario, skews, serverOf, leftovers, ...lists } = history
  const events = Object.entries(lists).flatMap(([list, entries]) =>
    entries.map(({ call, ...entry }) => ({ list, entry })),
  )
  return [
    `Seed ${seed} breaks "${rule}". To replay it:`,
    `  SIMULATION_SEED=${seed} npm test -- test/simulation/promises`,
    show(verdicts.find((verdict) => verdict.rule === rule)?.breach),
    show({ ...scenario, skews, serverOf }),
    ...events
      .sort((one, other) => one.entry.start - other.entry.start)
      .map(({ list, entry }) => `${list.padEnd(14)}${show(entry)}`),
    ...leftovers.map((item) => `${'left'.padEnd(14)}${show(item)}`),
  ].join('\n')
}
