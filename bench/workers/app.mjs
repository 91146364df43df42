import { setTimeout as pause } from 'node:timers/promises'
import compress from '@fastify/compress'
import Fastify from 'fastify'
import dogpile from 'fastify-dogpile'
import { caches } from '../peers/caches.mjs'
import { CEILING, isOurs, pluginOptions } from '../support/contenders.mjs'
import { bodyFor, freeSource } from '../support/data.mjs'

const JSON_TYPE = 'application/json; charset=utf-8'

/** Serves `/items/:id` with bodies of `bytes`, which take `delay` milliseconds to generate. */
export default async function start(options) {
  const { contender, bytes, delay, ttl, gzipBy, background } = options
  const app = Fastify()
  const source = options.isFree && freeSource(bytes)
  let generations = 0
  async function generate(id) {
    generations++
    if (delay) await pause(delay)
    return source ? JSON.stringify(source(id)) : bodyFor(id, bytes)
  }
  function serve(bodyOf, config) {
    app.get('/items/:id', { config }, (request, reply) => {
      reply.type(JSON_TYPE)
      return bodyOf(request.params.id)
    })
  }
  function onWrite(invalidate) {
    app.delete('/items/:id', async (request, reply) => {
      await invalidate(request.params.id)
      return reply.code(204).send()
    })
  }

  if (isOurs(contender) || options.withPlugin) {
    const namespace = `${contender} ${gzipBy} ${background}`
    await app.register(dogpile, { namespace, ...pluginOptions(options) })
  }
  if (gzipBy === '@fastify/compress') await app.register(compress)

  if (contender === CEILING) {
    const ready = []
    serve(async (id) => (ready[id] ??= Buffer.from(await generate(id))))
    onWrite((id) => (ready[id] = undefined))
  } else if (isOurs(contender)) {
    serve(generate, { cache: { ttl, background, ...(gzipBy === 'encodings' && { encodings: ['gzip'] }) } })
    onWrite((id) => app.smartCache.purge(`/items/${id}`))
  } else if (contender === 'Varnish') {
    serve(generate)
  } else {
    const cache = caches[contender]({ ...options, holds: 'bodies' }, generate)
    serve(cache.get)
    onWrite(cache.delete)
  }

  await app.listen({ host: '127.0.0.1', port: 0, backlog: 2048 })
  return { port: () => app.server.address().port, generations: () => generations }
}
