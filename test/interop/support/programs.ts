import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { onTestFinished } from 'vitest'
import { end, tether } from '../../../scripts/child.mjs'
import { accepts, freePort } from '../../support/memcached'
import { scratch } from '../../support/scratch'
import { until } from '../../support/until'

/** Runs `program` until the test ends. A missing one fails the test. */
export async function run(program, args) {
  const child = spawn(program, args, { stdio: 'ignore', env: { PATH: `${process.env.PATH}:/usr/sbin` } })
  tether(child)
  await once(child, 'spawn')
  onTestFinished(() => end(child))
}

/**
 * A real twemproxy, which gives up on a backend after `timeout` ms, if there is one. Each of `backends` is
 * `{ address, weight?, label? }`. `settings` are further lines for its pool. Resolves with its address.
 */
export async function startTwemproxy(backends, timeout, settings = []) {
  const [port, statsPort] = await Promise.all([freePort(), freePort()])
  const config = [
    'pool:',
    `  listen: 127.0.0.1:${port}`,
    '  hash: md5',
    '  distribution: ketama',
    '  auto_eject_hosts: false',
    ...(timeout ? [`  timeout: ${timeout}`] : []),
    ...settings.map((line) => `  ${line}`),
    '  servers:',
    ...backends.map(({ address, weight = 1, label = '' }) => `    - ${address}:${weight} ${label}`),
  ]
  const file = scratch()('twemproxy.yml', config.join('\n'))
  await run('nutcracker', ['-c', file, '-a', '127.0.0.1', '-s', String(statsPort)])
  await until(() => accepts(port))
  return `127.0.0.1:${port}`
}
