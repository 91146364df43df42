import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { tether } from '../../scripts/child.mjs'

const probe = fileURLToPath(new URL('memory-probe.mjs', import.meta.url))

/**
 * Passes distinct keys, of `kind` 'values' or 'routes', through a process of its own with the plugin's `options`.
 * Resolves with its `stats`, and its `growth` in bytes (heap plus external, after gc) at each count of keys in `marks`.
 */
export async function memoryGrowth(options, kind, marks) {
  const running = promisify(execFile)(process.execPath, [
    '--expose-gc',
    probe,
    JSON.stringify({ options, kind, marks }),
  ])
  tether(running.child)
  return JSON.parse((await running).stdout)
}
