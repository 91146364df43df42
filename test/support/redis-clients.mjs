// Opens Redis clients as users do, from a description that can be sent to another process.
const host = '127.0.0.1'
const ignore = () => {}

export const CLIENTS = ['ioredis', 'node-redis', 'iovalkey']

async function openIoredis(name, { topology, port, master, timeout, options, login }) {
  const { Redis, Cluster } = await import(name)
  const settings = { commandTimeout: timeout, ...options, ...login }
  const open = {
    single: () => new Redis({ host, port, ...settings }),
    sentinel: () => new Redis({ sentinels: [{ host, port }], name: master, ...settings }),
    cluster: () => new Cluster([{ host, port }], { ...options, redisOptions: { commandTimeout: timeout, ...login } }),
  }
  const redis = open[topology]().on('error', ignore)
  return { redis, close: () => redis.disconnect() }
}

async function openNodeRedis({ topology, port, master, timeout, options, login }) {
  const { createClient, createClientPool, createCluster, createSentinel } = await import('redis')
  const settings = { ...(timeout && { commandOptions: { timeout } }), ...options }
  const socket = { host, port }
  const open = {
    single: () => createClient({ socket, ...settings, ...login }),
    pool: () => createClientPool({ socket, ...settings }),
    sentinel: () => createSentinel({ sentinelRootNodes: [socket], name: master, ...settings }),
    cluster: () => createCluster({ rootNodes: [{ socket }], defaults: login, ...settings }),
  }
  const redis = open[topology]().on('error', ignore)
  const connecting = redis.connect()
  // A single server may be down at start-up.
  if (topology === 'single') connecting.catch(ignore)
  else await connecting
  return { redis, close: () => redis.isOpen && redis.destroy() }
}

/**
 * Resolves with `{ redis, close }`. `timeout` is the client's own for a command, and `options` are further ones for it.
 * `login` is a `{ username, password }`.
 * Where no `client` is named, the members of a fleet take them in turn by their `index`.
 */
export function openRedis({ client, topology = 'single', ...rest }, index = 0) {
  const name = client ?? CLIENTS[index % CLIENTS.length]
  return name === 'node-redis' ? openNodeRedis({ topology, ...rest }) : openIoredis(name, { topology, ...rest })
}
