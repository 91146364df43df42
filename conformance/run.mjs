// Runs http-cache-tests through a forwarding route on real memcached. Fails below the targets, and if a required test
// that did not pass is missing from the docs.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import proxy from '@fastify/http-proxy'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'
import { startMemcached } from '../scripts/memcached.mjs'
import { root } from '../scripts/root.mjs'
import { installSuite, runSuite, startOrigin } from './suite.mjs'

const TARGETS = { required: 139, optimal: 71 }
const PAGE = 'docs/internals/conformance.md'

async function cacheInFrontOf(upstream, servers) {
  const app = Fastify()
  // The suite checks that a method unknown to the cache invalidates too.
  app.addHttpMethod('M-SEARCH', { hasBody: true })
  await app.register(dogpile, { servers })
  await app.register(proxy, {
    upstream,
    httpMethods: app.supportedMethods,
    config: { cache: { ttl: 'headers' } },
    // The suite counts its origin's requests, and the proxy would repeat one that got a 503.
    replyOptions: { retryDelay: () => null },
  })
  return app
}

function report(tests) {
  const documented = readFileSync(join(root, PAGE), 'utf8')
  const faults = []
  for (const [kind, target] of Object.entries(TARGETS)) {
    const all = tests.filter((test) => test.kind === kind)
    const failed = all.filter((test) => !test.passed)
    const passed = all.length - failed.length
    console.log(`\n${kind}: ${passed} of ${all.length} passed (target ${target})`)
    for (const { id, detail } of failed) {
      console.log(`  ${id}: ${detail}`)
      if (kind === 'required' && !documented.includes(`\`${id}\``)) faults.push(`${PAGE} gives no reason for ${id}`)
    }
    if (passed < target) faults.push(`Fewer than ${target} ${kind} tests passed`)
  }
  for (const fault of faults) console.error(fault)
  return faults.length === 0
}

const folder = mkdtempSync(join(tmpdir(), 'dogpile-conformance-'))
let memcached, origin, app
try {
  const suite = installSuite(folder)
  memcached = await startMemcached()
  origin = await startOrigin(suite)
  app = await cacheInFrontOf(origin.url, memcached.address)
  const url = await app.listen({ host: '127.0.0.1', port: 0 })
  console.log('Running http-cache-tests; it takes about a minute.')
  process.exitCode = report(await runSuite(suite, url)) ? 0 : 1
} finally {
  await app?.close()
  await origin?.stop()
  await memcached?.stop()
  rmSync(folder, { recursive: true, force: true })
}
