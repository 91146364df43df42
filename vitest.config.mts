import { availableParallelism } from 'node:os'
import { defineConfig } from 'vitest/config'

const limits = { testTimeout: 30_000, hookTimeout: 60_000 }
/** They sit out leases and time-outs, start many processes, flood a server, or run thousands of histories. */
const SLOW = [
  'cache/{limits,scaling}',
  'fleet/{clocks,closing,cut-connections,failures,frozen-traffic,invalidation-race,little-room,memory,missed}',
  'fleet/{outage,outage-invalidation,pause,stuck-lock,verify}',
  'http/{background,background-request,differential,ecosystem,newer-fastify,stream-room}',
  'memcached/{commands,deadlines,discovery}',
  'package/types',
  'simulation/sabotage',
  'store/{forgotten-connection,settings}',
].map((names) => `test/${names}.test.ts`)

export default defineConfig({
  test: {
    // Vitest's default leaves a core idle, and these tests mostly wait.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    globalSetup: ['test/support/global-setup.ts'],
    projects: [
      { test: { ...limits, name: 'main', include: ['test/**/*.test.ts'], exclude: ['test/interop/**', ...SLOW] } },
      { test: { ...limits, name: 'slow', include: SLOW } },
      { test: { ...limits, name: 'interop', include: ['test/interop/**/*.test.ts'] } },
      {
        resolve: { alias: [{ find: /^fastify$/, replacement: 'fastify-oldest' }] },
        test: {
          ...limits,
          name: 'oldest-fastify',
          include: ['test/http/**/*.test.ts'],
          // The second changes copies of the newest Fastify.
          exclude: ['test/http/newer-fastify.test.ts', 'test/http/fastify-check.test.ts'],
        },
      },
    ],
  },
})
