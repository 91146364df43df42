import { equal } from 'node:assert/strict'
import { GCProfiler } from 'node:v8'
import { MemcachedClient } from 'fastify-dogpile/memcached'
import { clients } from '../peers/clients.mjs'
import { throughput } from '../support/throughput.mjs'

/** Few enough for no collection to run meanwhile. */
const GETS_TO_WEIGH = 40

function ours(servers, protocol) {
  const client = new MemcachedClient({ servers, protocol, timeout: '10s' })
  const set = (key, value) => client.set(key, value)
  return { client, set, get: (key) => client.get(key), unwrap: (item) => item.value }
}

const connectors = {
  ...clients,
  dogpile: (servers) => ours(servers, 'binary'),
  'dogpile, text': (servers) => ours(servers, 'text'),
  'dogpile, getInto'(servers, bytes) {
    const { client, set } = ours(servers, 'binary')
    const target = Buffer.alloc(bytes)
    return { set, get: (key) => client.getInto(key, target), unwrap: (length) => target.subarray(0, length) }
  },
}

function bytesInUse() {
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

export default async function start({ contender, memcached, bytes }) {
  const { set, get, unwrap } = connectors[contender](memcached, bytes)
  const keys = Array.from({ length: 100 }, (_, id) => `${process.pid}:${id}`)
  for (const key of keys) await set(key, Buffer.alloc(bytes, key))
  for (const key of keys) equal(String(unwrap(await get(key))), String(Buffer.alloc(bytes, key)))
  const ask = (call) => get(keys[call % keys.length])

  return {
    gets: (atOnce) => throughput(atOnce, ask, (answer) => equal(unwrap(answer).length, bytes)),

    async bytesPerGet() {
      // A Buffer's memory is given back only after the collection that finds it unused.
      globalThis.gc()
      globalThis.gc()
      const collections = new GCProfiler()
      collections.start()
      const before = bytesInUse()
      for (let call = 0; call < GETS_TO_WEIGH; call++) await ask(call)
      const allocated = bytesInUse() - before
      equal(collections.stop().statistics.length, 0, 'a collection hid some of what was allocated')
      return allocated / GETS_TO_WEIGH
    },
  }
}
