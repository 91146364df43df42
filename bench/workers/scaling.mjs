import { equal } from 'node:assert/strict'
import { GCProfiler, getHeapStatistics } from 'node:v8'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'

const range = (length) => Array.from({ length }, (_, index) => index)
const keysOf = (prefix, count) => range(count).map((index) => `${prefix}:${index}`)
const loadAll = (keys) => new Map(keys.map((key) => [key, key]))

export default async function start({ memcached, options }) {
  const [writer, reader] = [Fastify(), Fastify()]
  for (const app of [writer, reader]) {
    await app.register(dogpile, { servers: memcached, client: { timeout: '10s' }, ...options })
  }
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
      const keys = keysOf(prefix, count)
      await writer.smartGetMany(keys, 60, loadAll)
      equal((await reader.smartGetMany(keys, 60, never)).join(), keys.join())
    },
    async addedTags(count, prefix) {
      const keys = keysOf(prefix, count)
      await writer.smartGetMany(keys, 60, async (missing, { contextOf }) => {
        await Promise.all(keys.map((key) => reader.smartCache.invalidateTags(`other ${key}`)))
        for (const key of missing) contextOf(key).addTags(key)
        return loadAll(missing)
      })
      equal((await reader.smartGetMany(keys, 60, never)).join(), keys.join())
    },
    async batchInBatch(count, prefix) {
      const load = (posts) =>
        writer.smartGetMany(keysOf(`${prefix} author`, count), 60, loadAll).then(() => loadAll(posts))
      equal((await writer.smartGetMany(keysOf(prefix, count), 60, load)).length, count)
    },
    async hotTag(count, tag) {
      for (let done = 0; done < count; done++) await writer.smartCache.invalidateTags(tag)
    },
    deletes: (count, prefix) => Promise.all(keysOf(prefix, count).map((key) => writer.smartCache.delete(key))),
  }

  async function bytesSoFar() {
    const [stats] = Object.values(await writer.smartCache.client.serverStats())
    return Number(stats.bytes_read) + Number(stats.bytes_written)
  }

  return {
    async costs(what, count) {
      globalThis.gc()
      const [bytesBefore, heapBefore] = [await bytesSoFar(), getHeapStatistics().used_heap_size]
      const profiler = new GCProfiler()
      profiler.start()
      const began = process.cpuUsage()
      await work[what](count, `${what}${serial++}`)
      const { user, system } = process.cpuUsage(began)
      // What was allocated is what the heap grew by, and what each collection freed meanwhile.
      let memory = getHeapStatistics().used_heap_size - heapBefore
      for (const { beforeGC, afterGC } of profiler.stop().statistics) {
        memory += beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize
      }
      return { cpu: (user + system) / 1000, bytes: (await bytesSoFar()) - bytesBefore, memory }
    },
  }
}
