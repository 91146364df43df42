import { equal } from 'node:assert/strict'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'
import { throughput } from '../support/throughput.mjs'

const OPTIONS = { 'Default options': {}, maxGenerations: { maxGenerations: 100 }, nested: { nested: true } }
const AT_ONCE = 64
const AWAITS = 3_000_000

/** It has a loop of its own. V8 would compile `throughput` differently in a process that also uses it for the cache. */
async function awaitsPerSecond() {
  const same = async (call) => call
  const start = performance.now()
  for (let call = 0; call < AWAITS; call++) equal(await same(call), call)
  return AWAITS / ((performance.now() - start) / 1000)
}

export default async function start({ contender, memcached }) {
  const app = Fastify()
  const options = OPTIONS[contender]
  if (options) await app.register(dogpile, { servers: memcached, namespace: contender, ...options })
  const hot = (call) => app.smartGet(call % 100, '1h', () => call % 100)
  let made = 0
  const page = (call) =>
    app.smartGet(['page', made++], '1h', () => Promise.all([0, 1, 2].map((step) => hot(call + step))))

  return {
    async rates() {
      const cached = options && {
        hits: await throughput(AT_ONCE, hot, (value, call) => equal(value, call % 100)),
        misses: await throughput(AT_ONCE, page, (value, call) => equal(value[0], call % 100)),
        deletes: await throughput(
          AT_ONCE,
          (call) => app.smartCache.delete(['other', call]),
          () => {},
        ),
      }
      return { ...cached, awaits: await awaitsPerSecond() }
    },
  }
}
