import { deepEqual, equal } from 'node:assert/strict'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'
import { caches } from '../peers/caches.mjs'
import { OURS } from '../support/contenders.mjs'
import { objectFor } from '../support/data.mjs'
import { throughput } from '../support/throughput.mjs'

const KEYS = Array.from({ length: 100 }, (_, id) => String(id))

async function smartGet({ contender, memcached, ttl }, generate) {
  const app = Fastify()
  await app.register(dogpile, { servers: memcached, namespace: contender, ...OURS[contender] })
  return (key) => app.smartGet(key, ttl, () => generate(key))
}

export default async function start({ contender, bytes, ...stores }) {
  let generations = 0
  async function generate(key) {
    generations++
    return objectFor(key, bytes)
  }
  const options = { contender, ...stores, ttl: 3600, stale: 0, holds: 'objects' }
  const get = await (contender in OURS ? smartGet : caches[contender])(options, generate)
  for (const key of [...KEYS, ...KEYS]) deepEqual(await get(key), objectFor(key, bytes))

  return {
    async hits(atOnce) {
      const keyOf = (call) => KEYS[call % KEYS.length]
      const check = (value, call) => equal(value.id, keyOf(call))
      const rate = await throughput(atOnce, (call) => get(keyOf(call)), check)
      equal(generations, KEYS.length)
      return rate
    },
  }
}
