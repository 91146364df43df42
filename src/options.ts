import {
  type Check,
  type Checked,
  callback,
  checkOptions,
  flag,
  invalid,
  text,
  wholeNumber,
  withInherited,
} from './base/check'
import { type Duration, duration } from './base/duration'
import { InvalidOption } from './base/errors'
import type { Logger } from './base/logger'
import type { LocalOptions } from './cache/cache'
import { type CachePolicy, type PolicyOptions, policyShape } from './cache/policy'
import { type Site, type SiteOptions, siteShape } from './http/route/site-options'
import { type StoreOptions, storeShape, type Where } from './store-options'
import type { Serializer } from './values/serializer'

interface CacheOptions extends StoreOptions {
  /** Apps with different namespaces share servers and see nothing of each other. Default `'dogpile'`. */
  namespace?: string | undefined
  /** The policy that every cached route and call starts from. */
  defaults?: CachePolicy | undefined
  /** Copies kept in this process. Default `{ ttl: 0, maxBytes: 64 MiB }`: each use is checked against memcached. */
  local?: { ttl?: Duration | undefined; maxBytes?: number | undefined } | false | undefined
  /** A larger value is returned, but not stored. Default 16 MiB. */
  maxValueBytes?: number | undefined
  /** Replaces the built-in serializer of values. */
  serializer?: Serializer | undefined
  /** The most generations that run at once in this process. Default: no limit. */
  maxGenerations?: number | undefined
  /** An entry depends on the entries that were read while it was generated. */
  nested?: boolean | undefined
  /** False opens no store, and caches nothing. */
  enabled?: boolean | undefined
}

export interface DogpileOptions extends CacheOptions, SiteOptions {}

export interface CreateCacheOptions extends CacheOptions {
  /** Such as pino's, or `console`. Default: none. */
  logger?: Logger | undefined
}

export interface Settings extends Where {
  readonly namespace: string
  readonly defaults: PolicyOptions
  readonly local: LocalOptions | false
  readonly maxValueBytes: number
  readonly serializer: Serializer | undefined
  readonly maxGenerations?: number | undefined
  readonly nested?: boolean | undefined
  readonly enabled?: boolean | undefined
}

const MIB = 1 << 20
export const DEFAULT_LOCAL: LocalOptions = { ttl: 0, maxBytes: 64 * MIB }

/**
 * Fastify and its loaders hand a plugin the options that are meant for them too. All but the first line are the
 * server's: `fastify start --options` gives them to the app, which passes them on through @fastify/autoload.
 */
const OF_LOADERS = `prefix logLevel logSerializers skipOverride
  ajv allowErrorHandlerOverride allowUnsafeRegex bodyLimit caseSensitive childLoggerFactory clientErrorHandler
  connectionTimeout constraints disableRequestLogging exposeHeadRoutes forceCloseConnections frameworkErrors
  genReqId handlerTimeout http http2 http2SessionTimeout https ignoreDuplicateSlashes ignoreTrailingSlash
  keepAliveTimeout logController logger loggerInstance maxParamLength maxRequestsPerSocket onConstructorPoisoning
  onProtoPoisoning pluginTimeout querystringParser requestIdHeader requestIdLogLabel requestTimeout
  return503OnClosing rewriteUrl routerOptions schemaController schemaErrorFormatter serializerOpts serverFactory
  trustProxy useSemicolonDelimiter`.split(/\s+/)

const cacheShape = {
  ...storeShape,
  namespace: text,
  defaults,
  local,
  maxValueBytes: wholeNumber(1),
  serializer,
  maxGenerations,
  nested: flag,
  enabled: flag,
} satisfies Record<keyof CacheOptions, unknown>

export function pluginSettings(options: DogpileOptions): Settings & Site {
  const shape = { ...cacheShape, ...siteShape }
  const ours = Object.entries(withInherited(shape, options)).filter(([name]) => !OF_LOADERS.includes(name))
  return withDefaults(checkTopLevel(shape, Object.fromEntries(ours)))
}

export function standaloneSettings(options: CreateCacheOptions): Settings & { readonly logger?: Logger } {
  return withDefaults(checkTopLevel({ ...cacheShape, logger }, options))
}

function checkTopLevel<Shape extends Record<string, Check<unknown>>>(shape: Shape, options: object): Checked<Shape> {
  const misplaced = Object.keys(options ?? {}).find((name) => Object.hasOwn(policyShape, name) && !(name in shape))
  if (misplaced) throw new InvalidOption(misplaced, 'it is unknown here; an option of a policy goes in `defaults`')
  return checkOptions(shape, options, '')
}

function withDefaults<Given extends Checked<typeof cacheShape>>(given: Given): Given & Settings {
  return {
    ...given,
    namespace: given.namespace ?? 'dogpile',
    defaults: given.defaults ?? {},
    local: given.local ?? DEFAULT_LOCAL,
    maxValueBytes: given.maxValueBytes ?? 16 * MIB,
    serializer: given.serializer,
  }
}

function maxGenerations(value: unknown, name: string): number | undefined {
  return value === Infinity ? undefined : wholeNumber(1)(value, name)
}

function logger(value: unknown, name: string): Logger {
  for (const level of ['info', 'warn', 'error']) callback()(Object(value)[level], `${name}.${level}`)
  return value as Logger
}

function defaults(value: unknown, name: string): PolicyOptions {
  return checkOptions(policyShape, value, name)
}

function local(value: unknown, name: string): LocalOptions | false {
  if (value === false) return false
  if (typeof value !== 'object') throw invalid(name, '{ ttl, maxBytes } or false', value)
  return { ...DEFAULT_LOCAL, ...checkOptions({ ttl: duration, maxBytes: wholeNumber(0) }, value, name) }
}

function serializer(value: unknown, name: string): Serializer {
  if (Object(value) !== value) throw invalid(name, '{ serialize, deserialize }', value)
  const given = value as Serializer
  callback()(given.serialize, `${name}.serialize`)
  callback()(given.deserialize, `${name}.deserialize`)
  return given
}
