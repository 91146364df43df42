import { randomInt } from 'node:crypto'

/**
 * Measures each contender once to warm it, and then once a round. Each round has a new order, so that none always
 * follows the same other. Resolves with each one's samples, by name.
 */
export async function takeTurns(contenders, rounds) {
  const names = Object.keys(contenders)
  const samples = Object.fromEntries(names.map((name) => [name, []]))
  for (const name of names) await contenders[name]()
  for (let round = 0; round < rounds; round++) {
    const left = [...names]
    while (left.length > 0) {
      const [name] = left.splice(randomInt(left.length), 1)
      samples[name].push(await contenders[name]())
    }
  }
  return samples
}

/**
 * Two processes of the same code differ by more than much of what is looked for, so every few rounds get new ones.
 * `startAndMeasure(rounds)` resolves as `takeTurns` does, and so does this.
 */
export async function withRestarts(rounds, startAndMeasure, roundsPerStart = 5) {
  const samples = {}
  for (let done = 0; done < rounds; done += roundsPerStart) {
    const more = await startAndMeasure(Math.min(roundsPerStart, rounds - done))
    for (const name in more) samples[name] = [...(samples[name] ?? []), ...more[name]]
  }
  return samples
}

export function quantile(samples, share) {
  const sorted = samples.toSorted((a, b) => a - b)
  const at = share * (sorted.length - 1)
  return sorted[Math.floor(at)] + (sorted[Math.ceil(at)] - sorted[Math.floor(at)]) * (at % 1)
}

export const median = (samples) => quantile(samples, 0.5)

/** Round by round, since the machine's speed drifts. */
export const ratios = (samples, baseline) => samples.map((sample, round) => sample / baseline[round])

/** The samples of whichever of `names` took part and has the highest median. */
export const bestOf = (samples, names) =>
  names
    .filter((name) => name in samples)
    .map((name) => samples[name])
    .reduce((best, each) => (median(each) > median(best) ? each : best))
