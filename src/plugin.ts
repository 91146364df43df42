import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { keepNextTickFast } from './base/next-tick'
import './decorators'
import { installHttp } from './http'
import { openCache } from './open-cache'
import { type DogpileOptions, pluginSettings } from './options'

// On loading: by the time of a registration, the app's own start-up may have done the harm.
keepNextTickFast()

async function fastifyDogpile(app: FastifyInstance, options: DogpileOptions): Promise<void> {
  const settings = pluginSettings(options)
  const { api, cache, values, warnings } = await openCache(settings, app.log)
  app.addHook('preClose', async () => cache.beginClosing())
  app.addHook('onClose', api.close)
  app.decorate('smartGet', api.smartGet)
  app.decorate('smartGetMany', api.smartGetMany)
  app.decorate('smartCache', api.smartCache)
  installHttp(app, { cache, values, smartCache: api.smartCache, defaults: settings.defaults, site: settings, warnings })
}

const plugin: FastifyPluginAsync<DogpileOptions> = fastifyPlugin(fastifyDogpile, {
  name: 'fastify-dogpile',
  fastify: '5.x',
})

export default plugin
