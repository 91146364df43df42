import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { end, tether } from '../scripts/child.mjs'
import { npm } from '../scripts/npm.mjs'
import { freePort } from '../scripts/ports.mjs'

const PACKAGE = 'http-cache-tests@0.4.5'

/** Installs the suite in `folder`, and returns where it is. */
export function installSuite(folder) {
  writeFileSync(join(folder, 'package.json'), '{ "private": true }')
  npm(['install', PACKAGE, '--ignore-scripts', '--no-audit', '--no-fund'], { cwd: folder, stdio: ['ignore', 2, 2] })
  return join(folder, 'node_modules/http-cache-tests')
}

export async function startOrigin(suite) {
  const port = await freePort()
  const settings = { npm_config_protocol: 'http', npm_config_port: port, npm_config_pidfile: join(suite, 'server.pid') }
  const preload = new URL('loopback.mjs', import.meta.url).href
  const child = tether(
    spawn(process.execPath, ['--import', preload, 'server/server.mjs'], {
      cwd: suite,
      env: { ...process.env, ...settings },
      stdio: ['ignore', 'pipe', 'inherit'],
    }),
  )
  // Its first line says that it listens.
  await once(child.stdout.resume(), 'data', { signal: AbortSignal.timeout(30_000) })
  return { url: `http://127.0.0.1:${port}`, stop: () => end(child) }
}

/** Runs every test against the cache at `url`, and judges each as the suite's own results page does. */
export async function runSuite(suite, url) {
  const { stdout } = await promisify(execFile)(process.execPath, ['--no-warnings', 'cli.mjs'], {
    cwd: suite,
    env: { ...process.env, npm_config_base: url, npm_config_id: '', npm_package_config_id: '' },
    timeout: 300_000,
  })
  const results = JSON.parse(stdout)
  const load = (path) => import(pathToFileURL(join(suite, path)))
  const { determineTestResult } = await load('lib/display.mjs')
  // The runner adds a group for Surrogate-Control, which is no part of the RFCs, and is not scored.
  const { default: groups } = await load('tests/index.mjs')
  return groups
    .flatMap((group) => group.tests)
    .filter((test) => !test.browser_only)
    .map(({ id, kind = 'required' }) => ({
      id,
      kind,
      passed: determineTestResult(groups, id, results)[2] === '✅',
      detail: results[id] === true ? 'a test that it depends on did not pass' : results[id]?.[1],
    }))
}
