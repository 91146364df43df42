import { spawn } from 'node:child_process'
import { once } from 'node:events'

export const isRunning = (child) => child.pid !== undefined && child.exitCode === null && child.signalCode === null

/** Sends `signal` and waits until `child` is gone. */
export async function end(child, signal = 'SIGKILL') {
  if (isRunning(child) && child.kill(signal)) await once(child, 'exit')
}

/**
 * Makes sure that `child` dies with this process, even if this one is killed and runs no exit handler:
 * a shell waits on a pipe from here, and kills the child if the pipe closes without a word.
 */
export function tether(child) {
  // Windows ends a process's children by itself.
  if (process.platform === 'win32' || !isRunning(child)) return child
  const watcher = spawn('/bin/sh', ['-c', 'read -r _ || kill -9 "$0"', String(child.pid)], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  })
  watcher.unref()
  watcher.stdin.unref().on('error', () => {})
  child.once('exit', () => watcher.stdin.end('\n'))
  return child
}
