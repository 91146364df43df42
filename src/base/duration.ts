import { invalid } from './check'

/** Seconds, or a string such as `'500ms'`, `'30s'`, `'5m'`, `'2 hours'` or `'90d'`. A bare `'60'` is seconds. */
export type Duration = number | string

const UNITS: ReadonlyArray<readonly [spelling: RegExp, milliseconds: number]> = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(|s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
  [/^(y|yrs?|years?)$/, 31_557_600_000],
]

/** A duration in milliseconds. Zero and `Infinity` pass. */
export function duration(value: unknown, name: string): number {
  if (typeof value === 'number' && value >= 0) return value * 1000
  const parts = typeof value === 'string' ? /^(\d+(?:\.\d*)?|\.\d+)\s*([a-z]*)$/.exec(value.trim().toLowerCase()) : null
  const unit = parts && UNITS.find(([spelling]) => spelling.test(parts[2] as string))
  if (!unit) throw invalid(name, "a duration: seconds from 0 up, or a string such as '500ms', '30s' or '5m'", value)
  return Number(parts[1]) * unit[1]
}

export function positiveDuration(value: unknown, name: string): number {
  const milliseconds = duration(value, name)
  if (milliseconds === 0) throw invalid(name, 'a duration longer than 0', value)
  return milliseconds
}

/** For a ttl that is computed, as in `expiresIn - margin`. If that is below zero, the value has expired already. */
export function remainingDuration(value: unknown, name: string): number {
  if (typeof value === 'number') return duration(Math.max(value, 0), name)
  const isNegative = typeof value === 'string' && value.startsWith('-')
  const milliseconds = duration(isNegative ? value.slice(1) : value, name)
  return isNegative ? 0 : milliseconds
}
