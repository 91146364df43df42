import type { ConnectionOptions } from 'node:tls'
import { type Check, type Checked, checkOptions, invalid, when, wholeNumber, withInherited } from '../base/check'
import { type Duration, duration, positiveDuration } from '../base/duration'
import { InvalidOption } from '../base/errors'
import type { Credentials } from './codec/codec'
import { PROTOCOLS, type ProtocolName } from './codec/protocols'
import { SELECTORS, type Selector } from './placement/selector'
import { type PoolOptions, type PoolSettings, poolSettings } from './pool-options'
import { type Endpoint, parseEndpoint, parseServers, type ServerEntry, type Servers } from './server-list'

export interface DiscoveryOptions {
  /** The cluster's configuration endpoint. */
  endpoint: string
  /** How often to ask it. Default 60 s, and 1 s at least. */
  interval?: Duration
}

export interface MemcachedClientOptions {
  /** Required, unless `discovery` finds them. */
  servers?: Servers
  /** By default binary, and text with a server that refuses binary, as proxies do. */
  protocol?: 'binary' | 'text'
  username?: string
  password?: string
  /** `true`, or options for `tls.connect`. Certificates are verified. */
  tls?: boolean | ConnectionOptions
  /** The deadline of each command, retries included. It needs a unit. Default `'500ms'`. */
  timeout?: string
  /** For opening a connection, with TLS, authentication and hooks. It needs a unit. Default `'1s'`. */
  connectTimeout?: string
  /** How often a command that is safe to repeat is sent again after its connection broke. Default 2. */
  retries?: number
  /** How many commands may be waiting for one server. Default 100,000. */
  maxBacklog?: number
  /** Which server a key belongs to. Default `'rendezvous'`. */
  selector?: Selector
  /** ElastiCache and Memorystore auto-discovery. */
  discovery?: DiscoveryOptions
  pool?: PoolOptions
}

/** The options, checked and with their defaults. Durations are in milliseconds. */
export interface Settings {
  servers: ServerEntry[] | undefined
  /** Undefined: each server is asked. */
  protocol: ProtocolName | undefined
  credentials: Credentials | undefined
  tls: ConnectionOptions | undefined
  timeout: number
  connectTimeout: number
  retries: number
  maxBacklog: number
  selector: Selector
  discovery: { endpoint: Endpoint; interval: number } | undefined
  pool: PoolSettings
}

const OPTIONS = {
  servers: parseServers,
  protocol: when<ProtocolName>("'binary' or 'text'", (value) => isKeyOf(PROTOCOLS, value)),
  username: secret,
  password: secret,
  tls,
  timeout,
  connectTimeout: timeout,
  retries: wholeNumber(0),
  maxBacklog: wholeNumber(1),
  selector: when<Selector>(
    "'rendezvous', 'ketama', 'memjs' or a function",
    (value) => typeof value === 'function' || isKeyOf(SELECTORS, value),
  ),
  discovery,
  pool: poolSettings,
} satisfies Record<keyof MemcachedClientOptions, Check<unknown>>

/** `path` says where the options stand among others, for messages. */
export function checkClientOptions(options: unknown, path: string): Checked<typeof OPTIONS> {
  refuseString(options, path || 'options', '{ servers }')
  const checked = checkOptions(OPTIONS, options, path)
  credentialsFrom(checked.username, checked.password)
  return checked
}

/** `options` in a form that can be spread. An inherited `tls` must not be lost on the way to the client. */
export function ownClientOptions(options: object): MemcachedClientOptions {
  return withInherited(OPTIONS, options)
}

export function settingsFrom(options: unknown): Settings {
  const { username, password, servers, discovery, tls, ...rest } = checkClientOptions(options, '')
  if (!servers === !discovery) throw new InvalidOption('servers', 'give either it or "discovery"')
  return {
    protocol: undefined,
    timeout: 500,
    connectTimeout: 1000,
    retries: 2,
    maxBacklog: 100_000,
    selector: 'rendezvous',
    pool: poolSettings({}, 'pool'),
    ...rest,
    servers,
    discovery,
    tls,
    credentials: credentialsFrom(username, password),
  }
}

export function credentialsFrom(username: unknown, password: unknown): Credentials | undefined {
  if (username === undefined && password === undefined) return undefined
  return { username: secret(username, 'username'), password: secret(password, 'password') }
}

function isKeyOf(table: object, value: unknown): boolean {
  return typeof value === 'string' && Object.hasOwn(table, value)
}

function secret(value: unknown, name: string): string {
  if (typeof value === 'string' && value !== '') return value
  throw new InvalidOption(name, '"username" and "password" each take a non-empty string, and go together')
}

/** The usual message would quote the string, which is likely an address and may hold a password. */
function refuseString(value: unknown, name: string, example: string): void {
  if (typeof value === 'string') throw new InvalidOption(name, `it takes an object such as ${example}, not a string`)
}

function tls(value: unknown, name: string): ConnectionOptions | undefined {
  if (typeof value === 'boolean') return value ? {} : undefined
  refuseString(value, name, '{ ca }')
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return { ...value }
  throw invalid(name, 'true, false or options for tls.connect', value)
}

function timeout(value: unknown, name: string): number {
  if (typeof value === 'string' && /[a-z]\s*$/i.test(value)) return positiveDuration(value, name)
  throw invalid(name, "a duration with its unit, such as '500ms' or '2s'", value)
}

function discovery(value: unknown, name: string): Settings['discovery'] {
  refuseString(value, name, '{ endpoint }')
  const { endpoint, interval = 60_000 } = checkOptions({ endpoint: parseEndpoint, interval: duration }, value, name)
  if (!endpoint) throw invalid(`${name}.endpoint`, 'an address', endpoint)
  if (interval < 1000) throw invalid(`${name}.interval`, 'a duration of 1 s or more', interval / 1000)
  return { endpoint, interval }
}
