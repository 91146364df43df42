import { execFileSync, spawn } from 'node:child_process'
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { end, isRunning, tether } from './child.mjs'
import { freePort } from './ports.mjs'
import { eventually } from './redis/server.mjs'
import { which } from './which.mjs'

/** Debian keeps the server's programs off PATH. */
const DEBIAN = '/usr/lib/postgresql'

function find(name) {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN).sort((a, b) => b - a) : []
  const program = versions.map((version) => join(DEBIAN, version, 'bin', name)).find(existsSync) ?? which(name)
  if (!program) throw new Error(`${name} was not found: install PostgreSQL (apt-get install postgresql)`)
  return program
}

/** PostgreSQL refuses to run as root. */
function owner() {
  if (process.getuid?.() !== 0) return {}
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  return { uid: id('-u'), gid: id('-g') }
}

/**
 * Starts a real PostgreSQL on loopback, which ends with this process at the latest. With `primary` it is a streaming replica
 * of that one. `settings` are those of postgresql.conf.
 */
export async function startPostgres({ primary, settings = {} } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'dogpile-postgres-'))
  const as = { ...owner(), cwd: folder }
  if (as.uid !== undefined) chownSync(folder, as.uid, as.gid)
  const data = join(folder, 'data')
  const run = (name, ...args) => execFileSync(find(name), args, { ...as, stdio: 'pipe' })
  if (primary) run('pg_basebackup', '-d', primary.url, '-D', data, '--write-recovery-conf', '--no-sync', '-c', 'fast')
  else run('initdb', '-D', data, '-U', 'postgres', '-A', 'trust', '--no-sync', '--no-locale', '-E', 'UTF8')

  const port = await freePort()
  const all = { listen_addresses: '127.0.0.1', port, unix_socket_directories: '', fsync: 'off', ...settings }
  const options = Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`])
  const child = tether(spawn(find('postgres'), ['-D', data, ...options], { ...as, stdio: 'ignore' }))
  const url = `postgres://postgres@127.0.0.1:${port}/postgres`
  await eventually(`PostgreSQL on port ${port}`, () => {
    if (!isRunning(child)) throw new Error(`PostgreSQL did not start with: ${options.join(' ')}`)
    try {
      return run('pg_isready', '-d', url)
    } catch {
      return false
    }
  })
  return {
    url,
    async remove() {
      // Unlike SIGKILL, this ends its backends too.
      await end(child, 'SIGQUIT')
      rmSync(folder, { recursive: true, force: true })
    },
  }
}
