import { Memcache } from 'memcache'
import { MemcacheClient } from 'memcache-client'
import memjs from 'memjs'

/** Each connects, and returns how to `set`, how to `get`, and where the value is in what `get` gives. */
export const clients = {
  memjs(server) {
    const client = memjs.Client.create(server, { timeout: 10 })
    return { set: (key, value) => client.set(key, value), get: (key) => client.get(key), unwrap: (item) => item.value }
  },
  'memcache-client'(server) {
    const client = new MemcacheClient({ server, noDelay: true })
    return { set: (key, value) => client.set(key, value), get: (key) => client.get(key), unwrap: (item) => item.value }
  },
  memcache(server) {
    const client = new Memcache(server)
    return {
      set: (key, value) => client.set(key, String(value)),
      get: (key) => client.get(key),
      unwrap: (text) => text,
    }
  },
}
