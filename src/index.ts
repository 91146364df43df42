import type { FastifyPluginAsync } from 'fastify'
import type * as durations from './base/duration'
import type * as keys from './base/key'
import type * as events from './cache/events'
import type * as policies from './cache/policy'
import type * as contexts from './values/context'
import type * as serializers from './values/serializer'
import type * as values from './values/values'
import './decorators'
import type * as http from './http'
import type * as options from './options'
import plugin from './plugin'
import type * as smartCache from './smart-cache'

type Plugin = FastifyPluginAsync<options.DogpileOptions>

/** Stampede-proof caching: adds `smartGet`, `smartCache`, `reply.cached` and the route option `config.cache`. */
const fastifyDogpile = plugin as Plugin & { default: Plugin; fastifyDogpile: Plugin }

// fastify-plugin has set both properties, but Node offers a named import only if it finds such a line in the source.
module.exports.fastifyDogpile = plugin

declare namespace fastifyDogpile {
  export type CacheEvents = events.CacheEvents
  export type CachePolicy = policies.CachePolicy
  export type CacheStats = events.CacheStats
  export type DogpileOptions = options.DogpileOptions
  export type Duration = durations.Duration
  export type GenerationContext = contexts.GenerationContext
  export type InvalidateOptions = smartCache.InvalidateOptions
  export type Key = keys.Key
  export type LoadContext<K> = contexts.LoadContext<K>
  export type NameStats = events.NameStats
  export type Peeked<T> = values.Peeked<T>
  export type RouteCacheOptions = http.RouteCacheOptions
  export type Serializer = serializers.Serializer
  export type SmartCache = smartCache.SmartCache
}

export = fastifyDogpile
