/**
 * Measures each contender once to warm it, and then once a round. Each round starts one contender later, so that none
 * always follows the same other. Resolves with each one's samples, by name.
 */
export async function takeTurns(contenders, rounds) {
  const names = Object.keys(contenders)
  const samples = Object.fromEntries(names.map((name) => [name, []]))
  for (const name of names) await contenders[name]()
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + turn) % names.length]
      samples[name].push(await contenders[name]())
    }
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

/** The samples of whichever of `names` has the highest median. */
export const bestOf = (samples, names) =>
  names.map((name) => samples[name]).reduce((best, each) => (median(each) > median(best) ? each : best))
