import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { root } from '../root.mjs'
import { which } from '../which.mjs'
import { processLauncher } from './process.mjs'

const HOME = join(root, 'node_modules/.cache/memcached')

const run = (program, args, options) => execFileSync(program, args, { encoding: 'utf8', stdio: 'pipe', ...options })

function programIn(folder) {
  const libraries = readdirSync(folder, { recursive: true }).filter((file) => /\.so(\.\d+)*$/.test(file))
  const folders = new Set(libraries.map((file) => join(folder, dirname(file))))
  const LD_LIBRARY_PATH = [...folders, process.env.LD_LIBRARY_PATH].filter(Boolean).join(':')
  return { program: join(folder, 'usr/bin/memcached'), env: { LD_LIBRARY_PATH } }
}

/** Downloads memcached into `folder`, with the libraries that installing it would add to this machine. */
function download(folder, options) {
  const plan = run('apt-get', [...options, '--simulate', '--no-install-recommends', 'install', 'memcached'])
  // An upgrade is listed with its old version in square brackets, and doesn't match. Perl is for the init script.
  const libraries = plan.match(/(?<=^Inst )lib(?!perl)\S+(?= \()/gm) ?? []
  run('apt-get', [...options, 'download', 'memcached', ...libraries], { cwd: folder })
}

/** Fetches package lists into `folder`, which needs no root, and returns the options that make apt use them. */
function fetchLists(folder) {
  mkdirSync(join(folder, 'lists/partial'), { recursive: true })
  const options = ['-o', `Dir::State::Lists=${join(folder, 'lists')}`, '-o', `Dir::Cache=${folder}`]
  run('apt-get', [...options, 'update'])
  return options
}

function unpack() {
  if (!which('apt-get')) throw new Error('apt-get is not on PATH')
  console.error(`No memcached on PATH and no Docker: unpacking this distribution's package into ${HOME}`)
  mkdirSync(dirname(HOME), { recursive: true })
  const staging = mkdtempSync(`${HOME}-`)
  try {
    try {
      download(staging, [])
    } catch {
      // The machine's own lists are out of date or, as in most container images, missing.
      download(staging, fetchLists(staging))
    }
    const files = join(staging, 'files')
    for (const file of readdirSync(staging)) {
      if (file.endsWith('.deb')) run('dpkg-deb', ['--extract', join(staging, file), files])
    }
    const { program, env } = programIn(files)
    run(program, ['--version'], { env })
    if (!isUnpacked()) renameSync(files, HOME)
  } finally {
    rmSync(staging, { recursive: true, force: true })
  }
}

export const isUnpacked = () => existsSync(HOME)

/** Runs Debian's or Ubuntu's memcached from a cache folder. Nothing is installed on the machine. */
export function debianLauncher() {
  if (!isUnpacked()) unpack()
  const { program, env } = programIn(HOME)
  return processLauncher(program, env)
}
