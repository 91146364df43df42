import { cpSync, mkdtempSync, readdirSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest'
import { root } from '../../scripts/root.mjs'
import { createProject, fixture, run } from '../package/project'
import { startMemcached } from '../support/memcached'

// These tests install from the registry.
vi.setConfig({ testTimeout: 300_000, hookTimeout: 300_000 })

let scratch
let clone
let tarball
let packed

async function succeed(cwd, program, ...args) {
  const { code, output } = await run(program, args, { cwd })
  expect(code, output).toBe(0)
  return output
}

beforeAll(async () => {
  scratch = mkdtempSync(join(tmpdir(), 'dogpile-package-'))
  clone = join(scratch, 'clone')
  // A repository of the files as they are now, committed or not, with nothing installed or built.
  cpSync(root, clone, { recursive: true, filter: (path) => !['.git', 'node_modules', 'dist'].includes(basename(path)) })
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false']
  await succeed(clone, 'git', 'init')
  await succeed(clone, 'git', 'add', '.')
  await succeed(clone, 'git', ...identity, 'commit', '-m', 'Snapshot')

  await succeed(clone, 'npm', 'pack', '--pack-destination', scratch)
  tarball = join(
    scratch,
    readdirSync(scratch).find((file) => file.endsWith('.tgz')),
  )
  packed = (await succeed(scratch, 'tar', '-tzf', tarball)).trim().split('\n')
})

afterAll(() => rmSync(scratch, { recursive: true, force: true }))

test('the tarball holds the built code, its types, the README and the licence, and nothing else', () => {
  const rest = packed.filter((file) => !/^package\/dist\/.+\.(js|d\.ts)$/.test(file))
  expect(rest.sort()).toEqual(['package/LICENSE', 'package/README.md', 'package/package.json'])
  expect(packed).toContain('package/dist/index.js')
})

test('installing and building leave a clone unchanged', async () => {
  expect(await succeed(clone, 'git', 'status', '--porcelain')).toBe('')
})

test('publint has nothing to say', async () => {
  expect(await succeed(root, 'npx', 'publint', '--strict', tarball)).toContain('All good')
})

test('@arethetypeswrong/cli finds no problem', async () => {
  expect(await succeed(root, 'npx', 'attw', tarball)).toContain('No problems found')
})

test.for([
  ['npm pack', () => tarball],
  ['a git URL', () => `git+${pathToFileURL(clone)}`],
])('installed from %s, it caches on memcached by import and by require, with sound types', async ([, source]) => {
  const memcached = await startMemcached()
  onTestFinished(() => memcached.stop())
  const project = createProject({
    ...Object.fromEntries(['app.cjs', 'by-import.mjs', 'by-require.cjs'].map((name) => [name, fixture(name)])),
    'usage.mts': fixture('usage.ts'),
  })
  await succeed(project.folder, 'npm', 'install', '--prefer-offline', source(), 'fastify@5', '@types/node@20')

  const launch = async (file) => {
    const { code, output } = await project.node([file], { MEMCACHED_SERVERS: memcached.address })
    expect(code, output).toBe(0)
    return JSON.parse(output)
  }
  const answers = [{ generation: 1 }, { generation: 2 }, { generation: 3 }]
  expect(await launch('by-import.mjs')).toEqual({ generations: 3, answers, oneClientClass: true })
  // Another process, so only memcached can have the answers.
  expect(await launch('by-require.cjs')).toEqual({ generations: 0, answers, oneClientClass: true })

  // The declarations are checked too, so one that needs a development dependency fails here.
  expect(await project.tsc('--noEmit', '--module', 'node16', 'usage.mts')).toEqual({ code: 0, output: '' })
})
