import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { end, isRunning, tether } from '../../scripts/child.mjs'
import { startMemcached } from '../../scripts/memcached.mjs'
import { accepts, freePort } from '../../scripts/ports.mjs'
import { which } from '../../scripts/which.mjs'

const START_TIMEOUT = 30_000

async function startServer(program, argumentsFor) {
  const port = await freePort()
  const child = tether(spawn(program, argumentsFor(port), { stdio: 'ignore' }))
  const deadline = performance.now() + START_TIMEOUT
  while (!(await accepts(port))) {
    if (!isRunning(child) || performance.now() > deadline) throw new Error(`${program} did not start`)
    await pause(20)
  }
  return { port, stop: () => end(child, 'SIGTERM') }
}

export const startRoomyMemcached = () => startMemcached({ args: ['-m', '2048'] })

/** An empty memcached and, where it is installed, an empty Redis. */
export async function startStores(own) {
  const memcached = await own(startRoomyMemcached())
  const redisArguments = (port) => ['--bind', '127.0.0.1', '--port', String(port), '--save', '']
  const redis = which('redis-server') && (await own(startServer('redis-server', redisArguments)))
  return { memcached: memcached.address, redis: redis?.port }
}

export async function startVarnish(originPort, { ttl, stale }) {
  const folder = mkdtempSync(join(tmpdir(), 'dogpile-varnish-'))
  const { port, stop } = await startServer('varnishd', (port) =>
    `-F -j none -T none -s malloc,1g -a 127.0.0.1:${port} -b 127.0.0.1:${originPort} -t ${ttl} -p default_grace=${stale}`
      .split(' ')
      .concat('-n', folder),
  )
  return { port, stop: () => stop().then(() => rmSync(folder, { recursive: true, force: true })) }
}
