import { channel } from 'node:diagnostics_channel'
import type { FastifyInstance } from 'fastify'

export type Factory = () => FastifyInstance

/**
 * The Fastify that made `app`, which need not be the one that this package would load. A bundle has no list of modules,
 * and one copy of Fastify.
 */
export function factoryOf(app: FastifyInstance): Factory | undefined {
  const symbols = new Set<unknown>()
  for (let owner: object | null = app; owner; owner = Object.getPrototypeOf(owner)) {
    for (const symbol of Object.getOwnPropertySymbols(owner)) if (!Symbol.keyFor(symbol)) symbols.add(symbol)
  }
  const exportsThem = ({ exports }: NodeJS.Module): boolean =>
    Object.values(Object(exports)).some((each) => symbols.has(each))
  try {
    for (const [path, loaded] of Object.entries(require.cache ?? {})) {
      // An app may have a file of that name too, and symbols of its own.
      const isFastify = /[\\/]fastify\.js$/.test(path) && loaded?.exports?.fastify === loaded?.exports
      if (isFastify && loaded?.children?.some(exportsThem)) return loaded.exports
    }
    return require('fastify')
  } catch {
    return undefined
  }
}

/** An app that nobody else knows of. Tracing tools hear of each new one on a channel, and would add their hooks. */
export function spareApp(factory: Factory): FastifyInstance {
  const announcements = channel('fastify.initialization')
  Reflect.set(announcements, 'publish', () => {})
  try {
    return factory()
  } finally {
    Reflect.deleteProperty(announcements, 'publish')
  }
}
