import type { AddressInfo } from 'node:net'
import { PassThrough } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import type { Database } from './database'
import { fireHerd } from './herd'
import { object, positive } from './schema'

const flag = { type: 'boolean' }

/** What the page's buttons call. */
export async function controls(app: FastifyInstance, { database }: { database: Database }): Promise<void> {
  app.get('/state', () => ({
    store: app.smartCache.client ? 'memcached' : 'in-process',
    queries: database.queries,
    failing: database.failing,
    stats: app.smartCache.stats(),
  }))

  // A browser opens six connections to a host, which is no herd. So the server sends the requests to itself,
  // and reports each answer as a line of JSON, beside the queries made since the herd set off.
  app.post<{ Body: { cached: boolean; size: number } }>(
    '/herd',
    { schema: { body: object({ cached: flag, size: { ...positive, maximum: 500 } }) } },
    ({ body: { cached, size } }, reply) => {
      const { port } = app.server.address() as AddressInfo
      const before = database.queries
      const lines = new PassThrough()
      fireHerd({
        ports: [port],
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

  app.post<{ Body: { failing: boolean } }>(
    '/database',
    { schema: { body: object({ failing: flag }) } },
    ({ body }, reply) => {
      database.failing = body.failing
      return reply.code(204).send()
    },
  )
}
