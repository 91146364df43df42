import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { root } from './root.mjs'

const filesIn = (folder) =>
  readdirSync(folder, { recursive: true }).filter((file) =>
    statSync(join(folder, file), { throwIfNoEntry: false })?.isFile(),
  )

/** Swaps files in one by one, so that a process that is loading `target` never finds it empty or half written. */
function mirror(source, target) {
  const files = filesIn(source)
  for (const file of files) {
    const [from, to] = [join(source, file), join(target, file)]
    if (existsSync(to) && readFileSync(to).equals(readFileSync(from))) continue
    mkdirSync(dirname(to), { recursive: true })
    renameSync(from, to)
  }
  for (const file of filesIn(target)) if (!files.includes(file)) rmSync(join(target, file), { force: true })
}

function compile(project) {
  const staging = mkdtempSync(join(root, 'node_modules/.build-'))
  try {
    const tsc = join(root, 'node_modules/typescript/bin/tsc')
    execFileSync(process.execPath, [tsc, '-p', project, '--noCheck', '--outDir', staging], { stdio: ['ignore', 2, 2] })
    mirror(staging, join(project, 'dist'))
  } finally {
    rmSync(staging, { recursive: true, force: true })
  }
}

/** Compiles the package, then the example that imports it. Checking the types is left to `npm run typecheck`. */
export function build() {
  compile(root)
  compile(join(root, 'example-app'))
}
