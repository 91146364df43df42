import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as pause } from 'node:timers/promises'
import { end, isRunning, tether } from '../child.mjs'
import { accepts } from '../ports.mjs'

const START_TIMEOUT = 20_000

/** Runs the memcached at `program` as a child process. `programEnv` is what it needs to find its libraries. */
export function processLauncher(program, programEnv = {}) {
  return async ({ port, args, env }) => {
    const user = process.getuid?.() === 0 ? ['-u', 'root'] : []
    const child = spawn(program, ['-l', '127.0.0.1', '-p', String(port), ...user, ...args], {
      stdio: ['ignore', 'ignore', 'pipe'],
      env: { ...process.env, ...programEnv, ...env },
    })
    tether(child)
    let complaint = ''
    child.stderr.on('data', (chunk) => {
      complaint = (complaint + chunk).slice(-2000)
    })
    await once(child, 'spawn')
    const closed = once(child, 'close')

    const deadline = performance.now() + START_TIMEOUT
    while (!(await accepts(port))) {
      if (!isRunning(child) || performance.now() > deadline) {
        await Promise.all([end(child), closed])
        throw new Error(`memcached did not start on port ${port}: ${complaint.trim() || 'it gave no reason'}`)
      }
      await pause(5)
    }
    return { stop: () => end(child), freeze: () => child.kill('SIGSTOP'), thaw: () => child.kill('SIGCONT') }
  }
}
