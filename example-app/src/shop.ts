import type { FastifyInstance } from 'fastify'
import type { Database } from './database'
import { object, positive } from './schema'

/** The shop's API, with each of the three ways to cache. */
export async function shop(app: FastifyInstance, { database }: { database: Database }): Promise<void> {
  // A whole response. It is the same for everyone, so requests with cookies may share it.
  app.get('/report', { config: { cache: { ttl: '1m', staleTtl: '10m', tags: ['sales'], shared: true } } }, () =>
    database.report(),
  )

  app.get('/report/uncached', () => database.report())

  // A fifth of its hits are checked against the database. A real shop would check one in a thousand.
  app.get('/prices', { config: { cache: { ttl: '1h', tags: ['sales'], shared: true, verify: 0.2 } } }, async () => ({
    products: await database.prices(),
  }))

  // A value, sent as the reply. The 404 for an unknown product is remembered too, but briefly.
  app.get<{ Params: { id: number } }>(
    '/products/:id',
    { schema: { params: object({ id: positive }) } },
    ({ params: { id } }, reply) =>
      reply.cached(['product', id], { ttl: '5m', errorTtl: '10s' }, () => database.product(id)),
  )

  // A value, anywhere: one entry serves every `limit`.
  app.get<{ Querystring: { limit: number } }>(
    '/bestsellers',
    { schema: { querystring: object({ limit: { ...positive, default: 3 } }) } },
    async ({ query: { limit } }) => {
      const policy = { name: 'bestsellers', ttl: '1m', tags: ['sales'] } as const
      const products = await app.smartGet('bestsellers', policy, () => database.bestsellers())
      return products.slice(0, limit)
    },
  )

  app.post<{ Body: { product: number; quantity: number } }>(
    '/orders',
    { schema: { body: object({ product: positive, quantity: { ...positive, default: 1 } }) } },
    async ({ body, log }, reply) => {
      const product = await database.sell(body.product, body.quantity)
      // Not `set`: two orders at once could store their counts in the wrong order.
      const invalidations = [app.smartCache.delete(['product', product.id]), app.smartCache.invalidateTags('sales')]
      // The sale is made, and a customer who got an error would order again. The cache repeats what it missed.
      await Promise.all(invalidations).catch((err) => log.error({ err }, 'not invalidated yet'))
      return reply.code(201).send(product)
    },
  )
}
