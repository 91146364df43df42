import { onTestFinished } from 'vitest'
import { startRedis } from '../../../../scripts/redis/server.mjs'
import { driverFor } from '../../../../src/store/redis/client'
import { RedisStore } from '../../../../src/store/redis/store'
import { openRedis } from '../../../support/redis-clients.mjs'

/** Long enough that a busy machine does not pass for an outage. */
export const PATIENCE = 10_000

/** Removes a server, a cluster or a Sentinel's group with the test. */
export async function own(starting) {
  const started = await starting
  onTestFinished(() => started.remove())
  return started
}

export const ownRedis = (...config) => own(startRedis({ config }))

/** A client that is closed with the test. */
export async function redisFor(description) {
  const { redis, close } = await openRedis({ timeout: PATIENCE, ...description })
  onTestFinished(close)
  return redis
}

export const storeFor = async (description) => new RedisStore(driverFor(await redisFor(description), 'redis'))

/** The sum of a figure of INFO over `servers`. */
export async function figureOf(servers, name) {
  const infos = await Promise.all(servers.map((server) => server.command('info', 'all')))
  return infos.reduce((sum, info) => sum + Number(new RegExp(`^${name}[:=](\\d+)`, 'm').exec(info)?.[1] ?? 0), 0)
}

/** How often `server` has run each command during `work`, in scripts too. */
export async function commandsDuring(server, work) {
  await server.command('config', 'resetstat')
  await work()
  const stats = (await server.command('info', 'commandstats')).matchAll(/^cmdstat_(\w+):calls=(\d+)/gm)
  return Object.fromEntries(Array.from(stats, ([, name, calls]) => [name, Number(calls)]).filter(isOurs))
}

const isOurs = ([name]) => name !== 'config'

export const portOf = (address) => Number(address.split(':')[1])
