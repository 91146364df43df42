import { channel } from 'node:diagnostics_channel'
import type { FastifyInstance } from 'fastify'
import { UnsupportedFastify } from '../../base/errors'
import { PROBES } from './probes'

type Factory = () => FastifyInstance

/** Within the 10 s after which Fastify gives up on an `onReady` hook with a message that names no cause. */
const DEADLINE = 8000

const checks = new WeakMap<Factory, Promise<void>>()

/** Fails unless what the plugin needs of Fastify's private parts holds. It is tried once per process, on spare apps. */
export async function checkFastify(app: FastifyInstance): Promise<void> {
  const factory = factoryOf(app)
  if (!factory) return
  if (!checks.has(factory)) checks.set(factory, runProbes(factory, app.version))
  await checks.get(factory)
}

async function runProbes(factory: Factory, version: string): Promise<void> {
  let timer: NodeJS.Timeout | undefined
  const overdue = new Promise<false>((resolve) => {
    timer = setTimeout(resolve, DEADLINE, false)
  })
  try {
    for (const [need, holdsFor] of Object.entries(PROBES)) {
      let cause: unknown
      const holds = await Promise.race([holdsFor(spareApp(factory)), overdue]).catch((error: unknown) => {
        cause = error
      })
      if (!holds) throw Object.assign(new UnsupportedFastify(version, need), { cause })
    }
  } finally {
    clearTimeout(timer)
  }
}

/**
 * The Fastify that made `app`, which need not be the one that this package would load. A bundle has no list of modules,
 * and one copy of Fastify.
 */
function factoryOf(app: FastifyInstance): Factory | undefined {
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
function spareApp(factory: Factory): FastifyInstance {
  const announcements = channel('fastify.initialization')
  Reflect.set(announcements, 'publish', () => {})
  try {
    return factory()
  } finally {
    Reflect.deleteProperty(announcements, 'publish')
  }
}
