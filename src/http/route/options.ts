import type { FastifyReply, FastifyRequest } from 'fastify'
import {
  type Checked,
  checkOptions,
  flag,
  headerName,
  invalid,
  listOf,
  synchronous,
  when,
  withInherited,
} from '../../base/check'
import { type Duration, duration } from '../../base/duration'
import { InvalidOption } from '../../base/errors'
import type { Key } from '../../base/key'
import { type CachePolicy, type PolicyOptions, policyShape, tagList } from '../../cache/policy'
import { COMPRESSORS, type Encoding } from '../protocol/encodings'
import { directives, isDirectiveList } from '../protocol/fields'
import { type Invalidates, invalidates, isWrite } from './invalidates'

/** A method's parameter is checked both ways, which lets a callback take a request typed more narrowly. */
type OfRequest<T> = { of(request: FastifyRequest): T }['of']
type OfWrite<T> = { of(request: FastifyRequest, reply: FastifyReply): T | PromiseLike<T> }['of']

/** What `config.cache` takes. `ttl` is a duration, or `'headers'` to follow the response's own headers (RFC 9111). */
export interface RouteCacheOptions extends Omit<CachePolicy, 'tags'> {
  /**
   * Request headers that select a variant, on top of the response's own `Vary`. In an object, a function's result selects
   * it in place of the header's text, and `true` stands for the text.
   */
  vary?: readonly string[] | Readonly<Record<string, true | OfRequest<Key | boolean | null | undefined>>> | undefined
  /** The query parameters that count. Default: all. */
  query?: readonly string[] | undefined
  /** In place of the path and query. The route, the host, `vary` and `user` still count. */
  key?: OfRequest<Key> | undefined
  /** One entry per user. Anything but a non-empty string or a finite number bypasses. */
  user?: OfRequest<string | number | null | undefined> | undefined
  /** The response is the same for everyone, credentials or not. */
  shared?: boolean | undefined
  /** True bypasses the cache. */
  skip?: OfRequest<boolean> | undefined
  /** What is stored. Default 200, 203, 204, 300, 301, 308, 404 and 410. */
  statuses?: readonly number[] | undefined
  /** Names to invalidate by. A handler adds more with `reply.cacheTags`. */
  tags?: readonly string[] | OfRequest<readonly string[]> | undefined
  /** Compress once per entry and process, not once per hit. In order of preference. */
  encodings?: readonly Encoding[] | undefined
  /** With a fixed `ttl`: the `Cache-Control` that clients get with a stored response, whatever hooks put there. */
  cacheControl?: string | undefined
  /** The header that sends a stored response's tags, such as `surrogate-key`, so that a CDN can be purged by them. */
  tagHeader?: string | undefined
  /** Response headers that belong to the generating request alone, and are not stored. */
  omitHeaders?: readonly string[] | undefined
  /** With `ttl: 'headers'`: the longest that a response stays fresh here. */
  maxTtl?: Duration | undefined
  /** With `ttl: 'headers'`: headers such as `cdn-cache-control` that rule in place of `Cache-Control` (RFC 9213). */
  controlHeaders?: readonly string[] | undefined
  /** On a route that writes: what to invalidate once its handler has run, unless the answer is a 4xx. */
  invalidates?: Invalidates | OfWrite<Invalidates | undefined> | undefined
}

const storableStatus = when<number>(
  'a status from 200 to 599, other than 206 and 304',
  (value) => typeof value === 'number' && /^[2-5]\d\d$/.test(String(value)) && value !== 206 && value !== 304,
)

const encoding = when<Encoding>(
  `one of ${Object.keys(COMPRESSORS).join(', ')}`,
  (value) => typeof value === 'string' && Object.hasOwn(COMPRESSORS, value),
)

const ofRequest = synchronous<FastifyRequest, unknown>

/** A header of `vary`, in lower case. Without `select`, its text selects the variant. */
interface VaryHeader {
  readonly name: string
  readonly select?: OfRequest<unknown>
}

function varyHeaders(value: unknown, option: string): VaryHeader[] {
  if (Array.isArray(value)) return listOf(headerName)(value, option).map((name) => ({ name: name.toLowerCase() }))
  if (!isPlainObject(value))
    throw invalid(option, 'an array of header names, or an object with one for each key', value)
  return Object.entries(value).map(([header, select]) => {
    const name = headerName(header, option).toLowerCase()
    if (select === true) return { name }
    if (typeof select !== 'function') throw invalid(`${option}.${header}`, 'true or a function of the request', select)
    return { name, select: ofRequest(select, `${option}.${header}`) }
  })
}

function isPlainObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null && [Object.prototype, null].includes(Object.getPrototypeOf(value))
}

/** In lower case. An empty list is as good as none. */
function headerNames(value: unknown, name: string): string[] | undefined {
  const names = listOf(headerName)(value, name).map((each) => each.toLowerCase())
  return names.length > 0 ? names : undefined
}

/** These say who may have a response, for how long, and how to read it. */
const NEVER_OMITTED = [
  'set-cookie',
  'set-cookie2',
  'cache-control',
  'expires',
  'vary',
  'content-type',
  'content-encoding',
]

const routeShape = {
  ...policyShape,
  ttl: (value: unknown, name: string): number | 'headers' => (value === 'headers' ? value : duration(value, name)),
  tags: (value: unknown, name: string): string[] | OfRequest<unknown> =>
    typeof value === 'function' ? ofRequest(value, name) : tagList(value, name),
  vary: varyHeaders,
  query: listOf(when<string>('a parameter name', (value) => typeof value === 'string')),
  key: ofRequest,
  user: ofRequest,
  shared: flag,
  skip: ofRequest,
  statuses: listOf(storableStatus),
  encodings: listOf(encoding),
  cacheControl: when<string>("directives with commas between them, such as 'public, max-age=60'", isDirectiveList),
  tagHeader: (value: unknown, name: string): string => headerName(value, name).toLowerCase(),
  omitHeaders: headerNames,
  maxTtl: duration,
  controlHeaders: headerNames,
  invalidates,
}

export type RouteSettings = Checked<typeof routeShape>

/** `name` says which route's option this is, for messages. */
export function checkRouteOptions(
  options: unknown,
  name: string,
  defaults: PolicyOptions,
  methods: readonly string[],
): RouteSettings {
  if (options !== true && (typeof options !== 'object' || options === null)) {
    throw invalid(name, 'true, false or an object', options)
  }
  const settings = options === true ? {} : checkOptions(routeShape, options, name)
  const reads = methods.filter((method) => method === 'GET' || method === 'HEAD')
  if (settings.invalidates && !methods.some(isWrite)) {
    throw new InvalidOption(`${name}.invalidates`, 'it belongs on a route for POST, PUT, PATCH or DELETE')
  }
  if ((settings.ttl ?? defaults.ttl) === undefined && (reads.length > 0 || !settings.invalidates)) {
    throw new InvalidOption(`${name}.ttl`, "a route needs one, here or in defaults: a duration or 'headers'")
  }
  const [option, reason] = conflictIn(settings) ?? []
  if (reason) throw new InvalidOption(`${name}.${option}`, reason)
  return settings
}

/** Deep enough for the lists and objects in them. Anything but an object is left for `checkRouteOptions` to judge. */
export function copyOfOptions(options: unknown): unknown {
  if (typeof options !== 'object' || options === null) return options
  const entries = Object.entries(withInherited(routeShape, options))
  const copy = (each: unknown): unknown => (Array.isArray(each) ? [...each] : isPlainObject(each) ? { ...each } : each)
  return Object.fromEntries(entries.map(([name, each]) => [name, copy(each)]))
}

function conflictIn(settings: RouteSettings): [option: keyof RouteSettings, reason: string] | undefined {
  const { ttl, user, shared, cacheControl, omitHeaders, maxTtl, controlHeaders, tagHeader } = settings
  if (user && shared) return ['user', 'it cannot go with shared, which says that all users get the same response']
  if (ttl === 'headers' && cacheControl) {
    return ['cacheControl', "it needs a fixed ttl: with ttl: 'headers', clients get the response's own Cache-Control"]
  }
  if (ttl !== 'headers' && maxTtl !== undefined) return ['maxTtl', "it needs ttl: 'headers'"]
  if (ttl !== 'headers' && controlHeaders) return ['controlHeaders', "it needs ttl: 'headers'"]
  const control = directives(cacheControl)
  if (user && cacheControl && control.get('private') !== '' && !control.has('no-store')) {
    return ['cacheControl', "with user it needs private or no-store, or a CDN would give one user's response to all"]
  }
  if (tagHeader && NEVER_OMITTED.includes(tagHeader)) return ['tagHeader', `${tagHeader} has a meaning of its own`]
  const needed = omitHeaders?.find((each) => NEVER_OMITTED.includes(each) || controlHeaders?.includes(each))
  return needed ? ['omitHeaders', `${needed} cannot be omitted: a response is not safe to share without it`] : undefined
}
