import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'

const script = fileURLToPath(new URL('urls.lua', import.meta.url))

/** Returns a function that loads `port` for a second, going on through the URLs where it left off, and gives the rate. */
export function wrkOn(port, { urls, headers = {} }) {
  const sent = Object.entries(headers).flatMap(([name, value]) => ['-H', `${name}: ${value}`])
  let position = 0
  return async () => {
    const args = ['-t1', '-c64', '-d1s', '-s', script, ...sent, `http://127.0.0.1:${port}`, '--', urls, position]
    const { stdout } = await promisify(execFile)('wrk', args.map(String))
    const [requests, microseconds, failures] = JSON.parse(stdout.trim().split('\n').at(-1))
    if (failures > 0) throw new Error(`${failures} of ${requests} requests failed`)
    position = (position + requests) % urls
    return requests / (microseconds / 1e6)
  }
}
