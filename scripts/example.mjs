import { spawn } from 'node:child_process'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { end, tether } from './child.mjs'
import { root } from './root.mjs'

/** Starts the built example app as a process of its own, on a free port, with these environment variables. */
export function startExample(env) {
  const child = spawn(process.execPath, [join(root, 'example-app/dist/server.js')], {
    env: { ...process.env, PORT: '0', MEMCACHED_SERVERS: '', REPORT_MS: '', ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  })
  tether(child)
  let complaint = ''
  child.stderr.on('data', (chunk) => {
    complaint += chunk
  })
  return new Promise((resolve, reject) => {
    child.once('error', reject).once('close', () => reject(new Error(complaint.trim())))
    createInterface(child.stdout).on('line', (line) => {
      const [, url, port] = / is at (http:\S+:(\d+))$/.exec(line) ?? []
      if (!url) return
      const state = async () => (await fetch(`${url}/controls/state`)).json()
      const post = (path, body) =>
        fetch(url + path, {
          method: 'POST',
          headers: { 'content-type': 'application/json' },
          body: JSON.stringify(body),
        })
      resolve({ url, port: Number(port), child, stderr: () => complaint, state, post, stop: () => end(child) })
    })
  })
}
