import { execFileSync } from 'node:child_process'

/** Runs npm and returns what it printed. `options` are those of `execFileSync`. */
export function npm(args, options) {
  // On Windows npm is a batch file, which only a shell can start.
  return execFileSync('npm', args, { encoding: 'utf8', shell: process.platform === 'win32', ...options })
}
