import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { until } from './until'

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

export function accepts(port) {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1')
    socket.once('error', () => resolve(false))
    socket.once('connect', () => resolve(Boolean(socket.destroy())))
  })
}

/** Starts a real memcached on loopback. `args` are added to its command line. */
export async function startMemcached({ args = [], env = {} } = {}) {
  const port = await freePort()
  let child
  const server = {
    port,
    address: `127.0.0.1:${port}`,
    async start() {
      const user = process.getuid?.() === 0 ? ['-u', 'root'] : []
      child = spawn('memcached', ['-l', '127.0.0.1', '-p', String(port), '-U', '0', '-t', '1', ...user, ...args], {
        stdio: 'ignore',
        env: { ...process.env, ...env },
      })
      await until(() => accepts(port))
    },
    /** SIGKILL. `start()` brings it back, empty, on the same port. */
    async stop() {
      if (child.exitCode === null && child.signalCode === null && child.kill('SIGKILL')) await once(child, 'exit')
    },
    async freeze() {
      child.kill('SIGSTOP')
    },
    async thaw() {
      child.kill('SIGCONT')
    },
  }
  await server.start()
  return server
}
