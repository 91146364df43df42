import { openBackend } from './backend'
import type { Key } from './base/key'
import type { Logger } from './base/logger'
import { WarnOnce } from './base/warn'
import { Cache } from './cache/cache'
import type { Settings } from './options'
import { type SmartCache, smartCacheOf } from './smart-cache'
import { getMany, type SmartGetMany } from './values/many'
import { type SmartGet, Values } from './values/values'

/** All of the plugin that needs no Fastify. */
export interface StandaloneCache {
  smartGet: SmartGet
  smartGetMany: SmartGetMany
  smartCache: SmartCache
  /** Lets go of its locks and closes its connections. A client that you gave it stays open. */
  close(): Promise<void>
}

/** `cache`, `values` and `warnings` are for routes to be built on. */
export async function openCache(
  settings: Settings,
  log: Logger,
): Promise<{ api: StandaloneCache; cache: Cache; values: Values; warnings: WarnOnce }> {
  const { namespace, defaults, maxValueBytes, maxGenerations, nested, enabled, serializer } = settings
  const { store, local, client, close } = await openBackend(settings)
  const cache = new Cache({ store, namespace, local, maxValueBytes, maxGenerations, nested, enabled, log })
  const warnings = new WarnOnce()
  const values = new Values(cache, defaults, serializer, warnings)
  let closing: Promise<void> | undefined
  const api: StandaloneCache = {
    smartGet: values.get.bind(values) as SmartGet,
    smartGetMany: ((keys: Key[], policy: unknown, load: unknown) =>
      getMany(cache, values, keys, policy, load)) as SmartGetMany,
    smartCache: smartCacheOf(cache, values, client, warnings),
    close: () => (closing ??= cache.close().finally(close)),
  }
  return { api, cache, values, warnings }
}
