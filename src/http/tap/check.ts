import type { FastifyInstance } from 'fastify'
import { UnsupportedFastify } from '../../base/errors'
import { PROBES } from './probes'
import { type Factory, factoryOf, spareApp } from './spare-app'

/** Within the 10 s after which Fastify gives up on a plugin with a message that names no cause. */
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
