import { buildApp } from './app'
import { readSettings } from './settings'

function welcome(url: string, onMemcached: boolean): string {
  const store = onMemcached ? 'memcached' : 'the in-process store (set MEMCACHED_SERVERS=host:port for memcached)'
  return `The example shop is at ${url}
It caches in ${store}.

Open that address in a browser and fire a herd. Or ask twice, and watch Cache-Status:

  curl -i ${url}/report        # a whole response, by config.cache
  curl -i ${url}/products/1    # a value as the reply, by reply.cached
  curl -i ${url}/bestsellers   # a value in a handler, by smartGet: no header, just quick

An order invalidates all three:

  curl ${url}/orders -H 'content-type: application/json' -d '{"product":1}'

Ctrl-C stops it.`
}

async function main(): Promise<void> {
  const settings = readSettings()
  const app = await buildApp(settings)
  const url = await app.listen({ port: settings.port, host: '127.0.0.1' })
  // Closing lets go of held locks, so that no other process has to wait out their lease.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => app.close())
  console.log(welcome(url, app.smartCache.client !== undefined))
}

main().catch((error: NodeJS.ErrnoException) => {
  const advice = error.code === 'EADDRINUSE' ? '. Set PORT to a free port.' : ''
  console.error(`The example did not start: ${error.message}${advice}`)
  process.exit(1)
})
