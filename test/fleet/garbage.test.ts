import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { tether } from '../../scripts/child.mjs'
import { startMemcached } from '../support/memcached'
import { PATIENT } from './support/deadlines'

const probe = fileURLToPath(new URL('support/garbage-probe.mjs', import.meta.url))
/** Unoptimized, as in a process that has just started, and with no collection but those that the probe asks for. */
const FLAGS = ['--expose-gc', '--no-opt', '--min-semi-space-size=32', '--initial-old-space-size=512']

let memcached
beforeAll(async () => {
  memcached = await startMemcached()
})
afterAll(() => memcached.stop())

// Else V8 takes requests for long-lived, and allocates parts of all later ones, hits too, where they are costly to free.
describe('a minor collection frees what a finished call held', () => {
  test.for(['cached routes', 'routes with background', 'reply.cached', 'smartGet', 'smartGetMany', 'refresh'])(
    'for %s',
    async (kind, { signal }) => {
      const options = { servers: memcached.address, client: PATIENT, namespace: kind }
      const running = promisify(execFile)(process.execPath, [...FLAGS, probe, JSON.stringify({ options, kind })], {
        signal,
      })
      tether(running.child)

      const { share, stats } = JSON.parse((await running).stdout)
      expect(stats.generations).toBeGreaterThan(100)
      expect(stats.waits).toBeGreaterThan(100)
      expect(share).toBeLessThan(0.15)
    },
  )
})
