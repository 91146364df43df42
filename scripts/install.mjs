import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { npm } from './npm.mjs'
import { root } from './root.mjs'

const readJson = (...path) => (existsSync(join(...path)) ? JSON.parse(readFileSync(join(...path), 'utf8')) : undefined)

function isInstalled(folder) {
  // npm writes this file last, so an install that was cut short has none.
  if (!existsSync(join(folder, 'node_modules/.package-lock.json'))) return false
  const { dependencies, devDependencies } = readJson(folder, 'package.json')
  const locked = readJson(folder, 'package-lock.json')?.packages
  return Object.keys({ ...dependencies, ...devDependencies }).every((name) => {
    const installed = readJson(folder, 'node_modules', name, 'package.json')?.version
    return installed && installed === (locked?.[`node_modules/${name}`]?.version ?? installed)
  })
}

/** Installs the dependencies of the package in `folder`, unless they are there at their locked versions. */
export function install(folder = root) {
  if (isInstalled(folder)) return
  console.error(`Installing dependencies in ${folder}`)
  // Said outright, because NODE_ENV=production or an outer `npm pack --dry-run` would otherwise decide.
  const always = ['--include=dev', '--dry-run=false']
  npm(['install', '--no-save', '--ignore-scripts', '--no-audit', '--no-fund', ...always], {
    cwd: folder,
    stdio: ['ignore', 2, 2],
  })
}
