import { type Checked, flag, invalid, listOf, text, when } from '../base/check'
import { type Duration, duration, positiveDuration } from '../base/duration'
import { InvalidOption } from '../base/errors'

export interface CachePolicy {
  /** How long a value is fresh, from the end of its generation. None: until invalidated or evicted. */
  ttl?: Duration | undefined
  /** The longest one generation holds the lock. Default 30 s. */
  generationTime?: Duration | undefined
  /** How long past `ttl` the old value is served while one caller regenerates. Default 2 × `generationTime`. */
  staleTtl?: Duration | undefined
  /** How long past `ttl` the old value stands in for a generation that fails. Default `staleTtl`. */
  staleIfError?: Duration | undefined
  /** With no old value, how long this process answers with a generator's error and does not try again. Default 0. */
  errorTtl?: Duration | undefined
  /** How long a caller with nothing to serve waits for another's generation. Default 2 × `generationTime`. */
  maxWait?: Duration | undefined
  /** How long a dead holder's lock lasts. Default 3 s. */
  leaseTime?: Duration | undefined
  /** The regenerating caller gets the old value too: at once, or after waiting so long for the new one. */
  background?: boolean | Duration | undefined
  /** Regenerate a little before expiry, with a chance that grows with the last generation's duration. */
  earlyRefresh?: boolean | undefined
  /** Up to this fraction of `ttl` is taken off at random. */
  jitter?: number | undefined
  /** Names to invalidate by. */
  tags?: readonly string[] | undefined
  /** Names the shape of what is stored. Each version has entries of its own, and invalidations reach all. */
  version?: string | number | undefined
}

/** A policy with every default filled in. Durations are milliseconds. */
export interface Policy {
  readonly ttl: number
  readonly generationTime: number
  readonly staleTtl: number
  readonly staleIfError: number
  readonly errorTtl: number
  readonly maxWait: number
  readonly leaseTime: number
  /** How long the regenerating caller waits before it takes the old value. False: until the generation ends. */
  readonly background: number | false
  readonly earlyRefresh: boolean
  readonly jitter: number
  readonly tags: readonly string[]
  readonly version: string | undefined
}

export const MAX_TAGS = 1000

export function tagList(value: unknown, name: string): string[] {
  return withinTagLimit(listOf(text)(value, name), name)
}

export function withinTagLimit(tags: Iterable<string>, name: string): string[] {
  const distinct = [...new Set(tags)]
  checkTagCount(distinct.length, name)
  return distinct
}

export function checkTagCount(count: number, name: string): void {
  if (count > MAX_TAGS) throw new InvalidOption(name, `an entry takes at most 1,000 tags, not ${count}`)
}

function leaseTime(value: unknown, name: string): number {
  const milliseconds = positiveDuration(value, name)
  if (milliseconds === Infinity) throw invalid(name, 'a finite duration', value)
  return milliseconds
}

function background(value: unknown, name: string): number | false {
  if (typeof value === 'boolean') return value && 0
  try {
    return duration(value, name)
  } catch {
    throw invalid(name, "true, false or a duration such as '50ms'", value)
  }
}

/** 2 and '2' are one version, since either may come from the environment. */
export function version(value: unknown, name: string): string {
  if (typeof value === 'string' ? value !== '' : Number.isFinite(value)) return String(value)
  throw invalid(name, 'a non-empty string or a finite number', value)
}

export const policyShape = {
  ttl: duration,
  generationTime: positiveDuration,
  staleTtl: duration,
  staleIfError: duration,
  errorTtl: duration,
  maxWait: duration,
  leaseTime,
  background,
  earlyRefresh: flag,
  jitter: when<number>('a fraction from 0 to 1', (value) => typeof value === 'number' && value >= 0 && value <= 1),
  tags: tagList,
  version,
}

/** The options that a user gave, checked against `policyShape`. */
export type PolicyOptions = Checked<typeof policyShape>

/** Options override the defaults one by one, tags add up, and derived defaults follow the merged values. */
export function resolvePolicy(defaults: PolicyOptions, own: PolicyOptions): Policy {
  const generationTime = own.generationTime ?? defaults.generationTime ?? 30_000
  const staleTtl = own.staleTtl ?? defaults.staleTtl ?? 2 * generationTime
  return {
    ttl: own.ttl ?? defaults.ttl ?? Infinity,
    generationTime,
    staleTtl,
    staleIfError: own.staleIfError ?? defaults.staleIfError ?? staleTtl,
    errorTtl: own.errorTtl ?? defaults.errorTtl ?? 0,
    version: own.version ?? defaults.version,
    maxWait: own.maxWait ?? defaults.maxWait ?? 2 * generationTime,
    leaseTime: own.leaseTime ?? defaults.leaseTime ?? 3000,
    background: own.background ?? defaults.background ?? false,
    earlyRefresh: own.earlyRefresh ?? defaults.earlyRefresh ?? false,
    jitter: own.jitter ?? defaults.jitter ?? 0,
    tags:
      own.tags && defaults.tags
        ? withinTagLimit([...defaults.tags, ...own.tags], 'tags')
        : (own.tags ?? defaults.tags ?? []),
  }
}
