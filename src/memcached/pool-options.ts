import { type Check, callback, checkOptions, invalid, wholeNumber } from '../base/check'
import { type Duration, duration, positiveDuration } from '../base/duration'

/** The same object in every hook of one connection. */
export interface ConnectionInfo {
  /** Unique within the client. */
  readonly id: number
  readonly address: string
}

export interface PoolHooks {
  /** May be async, and may return `{ username, password }` for this connection. A throw fails the attempt. */
  beforeConnect?(connection: ConnectionInfo): unknown
  /** Runs after authentication and before the first command. May be async. A throw fails the attempt. */
  afterConnect?(connection: ConnectionInfo): unknown
  /** An idle connection is about to become busy. `false` or a throw closes it, and another is used. */
  beforeAcquire?(connection: ConnectionInfo): unknown
  /** A busy connection has drained. `false` or a throw closes it. */
  afterRelease?(connection: ConnectionInfo): unknown
  /** An open connection is being closed, or was lost. A throw is ignored. */
  beforeClose?(connection: ConnectionInfo): unknown
}

/** Per server. */
export interface PoolOptions extends PoolHooks {
  /** Connections kept open even when idle. Default 0. */
  min?: number
  /** Default 1, or `min` if that is more. */
  max?: number
  /** The age at which a connection is replaced. Default: never. */
  maxLifetime?: Duration
  /** Up to this long is added to each connection's lifetime at random. Default: a tenth of `maxLifetime`. */
  lifetimeJitter?: Duration
  /** How long a connection beyond `min` may stay idle. Default: for ever. */
  maxIdle?: Duration
  /** How often an idle connection is asked for a sign of life. Default 30 s; `false` for never. */
  healthCheck?: Duration | false
}

export type PoolSettings = PoolHooks & Record<Exclude<keyof PoolOptions, keyof PoolHooks>, number>

const hook = callback<(connection: ConnectionInfo) => unknown>()

const OPTIONS = {
  min: wholeNumber(0),
  max: wholeNumber(1),
  maxLifetime: positiveDuration,
  lifetimeJitter: duration,
  maxIdle: positiveDuration,
  healthCheck: (value: unknown, name: string) => (value === false ? Infinity : positiveDuration(value, name)),
  beforeConnect: hook,
  afterConnect: hook,
  beforeAcquire: hook,
  afterRelease: hook,
  beforeClose: hook,
} satisfies Record<keyof PoolOptions, Check<unknown>>

export function poolSettings(options: unknown, name: string): PoolSettings {
  const { min = 0, max = Math.max(min, 1), maxLifetime = Infinity, ...rest } = checkOptions(OPTIONS, options, name)
  if (max < min) throw invalid(`${name}.max`, `a number no less than min (${min})`, max)
  return { min, max, maxLifetime, lifetimeJitter: maxLifetime / 10, maxIdle: Infinity, healthCheck: 30_000, ...rest }
}
