import { type Check, type Checked, flag, invalid, listOf, synchronous, text, when } from '../base/check'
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
  /** How far behind the generator's source may be. What is generated so soon after an invalidation lasts only until then. */
  replicaLag?: Duration | undefined
  /** A label of few values, for figures and switches. It is no part of the key. Default: the route, or `'other'`. */
  name?: string | undefined
  /** Runs as if there were no cache, and leaves the entry alone. Invalidations still go out. */
  bypass?: boolean | ((name: string) => boolean) | undefined
  /** The share of hits, from 0 to 1, that run the generator too and report a `mismatch`. Default 0. */
  verify?: number | ((name: string) => number) | undefined
  /** The names of properties that `verify` does not compare, at any depth. */
  verifyIgnore?: readonly string[] | undefined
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
  readonly replicaLag: number
  readonly name: string | undefined
  readonly bypass: ByName<boolean> | undefined
  readonly verify: ByName<number> | undefined
  readonly verifyIgnore: readonly string[]
}

type ByName<T> = (name: string) => T

const NONE: readonly string[] = []
const LONGEST_NAME = 200

export const MAX_TAGS = 1000

export function tagList(value: unknown, name: string): string[] {
  return withinTagLimit(listOf(text)(value, name), name)
}

export function withinTagLimit(tags: Iterable<string>, name: string): string[] {
  const distinct = [...new Set(tags)]
  if (distinct.length <= MAX_TAGS) return distinct
  throw new InvalidOption(name, `an entry takes at most 1,000 tags, not ${distinct.length}`)
}

function finite(check: Check<number>): Check<number> {
  return (value, name) => {
    const milliseconds = check(value, name)
    if (milliseconds === Infinity) throw invalid(name, 'a finite duration', value)
    return milliseconds
  }
}

const fraction = when<number>(
  'a fraction from 0 to 1',
  (value) => typeof value === 'number' && value >= 0 && value <= 1,
)

/** Null for what is off for every name, so that it overrides a default and still costs nothing. */
function bypass(value: unknown, name: string): ByName<boolean> | null {
  if (typeof value === 'function') return synchronous(value, name)
  return when<boolean>('true, false or a function of the name', (given) => typeof given === 'boolean')(value, name)
    ? () => true
    : null
}

function verify(value: unknown, name: string): ByName<number> | null {
  if (typeof value !== 'function') return fraction(value, name) === 0 ? null : () => value as number
  const rateOf = synchronous<string, unknown>(value, name)
  return (given) => fraction(rateOf(given) ?? 0, `${name}()`)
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
  leaseTime: finite(positiveDuration),
  background,
  earlyRefresh: flag,
  jitter: fraction,
  tags: tagList,
  version,
  replicaLag: finite(duration),
  name: when<string>(
    `a string of 1 to ${LONGEST_NAME} characters`,
    (value) => typeof value === 'string' && value !== '' && value.length <= LONGEST_NAME,
  ),
  bypass,
  verify,
  verifyIgnore: listOf(text),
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
    replicaLag: own.replicaLag ?? defaults.replicaLag ?? 0,
    name: own.name ?? defaults.name,
    bypass: (own.bypass === undefined ? defaults.bypass : own.bypass) ?? undefined,
    verify: (own.verify === undefined ? defaults.verify : own.verify) ?? undefined,
    verifyIgnore: own.verifyIgnore ?? defaults.verifyIgnore ?? NONE,
    tags:
      own.tags && defaults.tags
        ? withinTagLimit([...defaults.tags, ...own.tags], 'tags')
        : (own.tags ?? defaults.tags ?? []),
  }
}
