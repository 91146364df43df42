import { findMemcached } from './memcached/find.mjs'
import { freePort } from './ports.mjs'

let found

/** Starts a real memcached on loopback, which ends with this process at the latest. `args` go on its command line. */
export async function startMemcached({ args = [], env = {} } = {}) {
  found ??= findMemcached()
  const launch = await found
  const port = await freePort()
  let running
  const server = {
    port,
    address: `127.0.0.1:${port}`,
    async start() {
      running ??= await launch({ port, args: ['-U', '0', '-t', '1', ...args], env })
    },
    /** Kills it. `start()` brings it back, empty, on the same port. */
    async stop() {
      const stopping = running
      running = undefined
      await stopping?.stop()
    },
    /** It keeps its connections and answers nothing, until `thaw()`. */
    async freeze() {
      await running?.freeze()
    },
    async thaw() {
      await running?.thaw()
    },
  }
  await server.start()
  return server
}
