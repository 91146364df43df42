import type { AddressInfo } from 'node:net'
import { PassThrough } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import type { CacheEvents } from 'fastify-dogpile'
import type { Database } from './database'
import { fireHerd } from './herd'
import { object, positive } from './schema'

const flag = { type: 'boolean' }

/** What the page's buttons call. */
export async function controls(app: FastifyInstance, { database }: { database: Database }): Promise<void> {
  const ownPorts = (): number[] => [(app.server.address() as AddressInfo).port]
  let lastMismatch: CacheEvents['mismatch'] | undefined
  app.smartCache.on('mismatch', (mismatch) => {
    lastMismatch = mismatch
  })

  app.get('/state', () => ({
    store: app.smartCache.client ? 'memcached' : 'in-process',
    queries: database.queries,
    failing: database.failing,
    stats: app.smartCache.stats(),
    statsByName: app.smartCache.statsByName(),
    lastMismatch,
  }))

  // A browser opens six connections to a host, which is no herd. So the server sends the requests to itself,
  // and reports each answer as a line of JSON, beside the queries made since the herd set off.
  app.post<{ Body: { cached: boolean; size: number } }>(
    '/herd',
    { schema: { body: object({ cached: flag, size: { ...positive, maximum: 500 } }) } },
    ({ body: { cached, size } }, reply) => {
      const before = database.queries
      const lines = new PassThrough()
      fireHerd({
        ports: ownPorts(),
        path: cached ? '/report' : '/report/uncached',
        size,
        onAnswer: (answer) => lines.write(`${JSON.stringify({ ...answer, queries: database.queries - before })}\n`),
      }).then(() => lines.end())
      return reply.type('application/x-ndjson').send(lines)
    },
  )

  app.post<{ Body: { soft: boolean } }>(
    '/invalidate',
    { schema: { body: object({ soft: flag }) } },
    async ({ body: { soft } }, reply) => {
      await app.smartCache.invalidateTags('sales', { soft })
      return reply.code(204).send()
    },
  )

  // The mistake that `verify` is there to find: a write with no invalidation, between visits to the price list.
  app.post('/forget', async () => {
    await fireHerd({ ports: ownPorts(), path: '/prices', size: 1 })
    const price = await database.raisePrice(1)
    await fireHerd({ ports: ownPorts(), path: '/prices', size: 100 })
    return { price }
  })

  app.post<{ Body: { failing: boolean } }>(
    '/database',
    { schema: { body: object({ failing: flag }) } },
    ({ body }, reply) => {
      database.failing = body.failing
      return reply.code(204).send()
    },
  )
}
