import { equal } from 'node:assert/strict'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'

const range = (length) => Array.from({ length }, (_, index) => index)

export default async function start({ memcached }) {
  const [writer, reader] = [Fastify(), Fastify()]
  for (const app of [writer, reader]) await app.register(dogpile, { servers: memcached, client: { timeout: '10s' } })
  const never = () => equal('a miss', 'a hit')
  let serial = 0

  const work = {
    async waiters(count, key) {
      const values = await Promise.all(range(count).map((caller) => writer.smartGet(key, 60, async () => caller)))
      equal(new Set(values).size, 1)
    },
    async bytes(count, key) {
      await writer.smartGet(key, 60, () => Buffer.alloc(count, key))
      equal((await reader.smartGet(key, 60, never)).length, count)
    },
    async keys(count, prefix) {
      const keys = range(count).map((index) => `${prefix}:${index}`)
      await writer.smartGetMany(keys, 60, (missing) => new Map(missing.map((key) => [key, key])))
      equal((await reader.smartGetMany(keys, 60, never)).join(), keys.join())
    },
  }

  return {
    async milliseconds(what, count) {
      globalThis.gc()
      const start = performance.now()
      await work[what](count, `${what}${serial++}`)
      return performance.now() - start
    },
  }
}
