import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { root } from '../../scripts/root.mjs'
import { scriptOf, withRequire } from '../docs/examples'
import { createProject, fixture, manifest, run } from '../package/project'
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

async function pack(...options) {
  const folder = mkdtempSync(join(scratch, 'packed-'))
  await succeed(clone, 'npm', 'pack', '--pack-destination', folder, ...options)
  return join(folder, readdirSync(folder)[0])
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

  tarball = await pack()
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

const FIXTURES = ['app.cjs', 'by-import.mjs', 'by-require.cjs', 'dependencies.cjs', 'type-of.d.ts']
const BESIDES = ['fastify@5', '@types/node@20']

const createUsersProject = () =>
  createProject({
    ...Object.fromEntries(FIXTURES.map((name) => [name, fixture(name)])),
    'usage.mts': fixture('usage.ts'),
  })

async function expectToWork(project) {
  const memcached = await startMemcached()
  onTestFinished(() => memcached.stop())
  const launch = async (...args) => {
    const { code, output } = await project.node(args, { MEMCACHED_SERVERS: memcached.address })
    expect(code, output).toBe(0)
    return JSON.parse(output)
  }
  const answers = [{ generation: 1 }, { generation: 2 }, { generation: 3 }]
  expect(await launch('by-import.mjs')).toEqual({ generations: 3, answers, oneClientClass: true })
  // Another process, so only memcached can have the answers.
  expect(await launch('by-require.cjs')).toEqual({ generations: 0, answers, oneClientClass: true })

  expect(await launch('--pending-deprecation', '--throw-deprecation', 'dependencies.cjs')).toEqual({
    '@fastify/error': { code: 'FST_DOGPILE_INVALID_KEY', statusCode: 500, isTypeError: true, isFormatted: true },
    'fastify-plugin': { isRegistered: true },
    'lru-cache': { first: false, last: true },
    memjs: { value: 'stored' },
    'structured-headers': { valid: true, malformed: false },
  })

  // The declarations are checked too, so one that needs a development dependency fails here.
  const compiled = await project.tsc('--noEmit', '--module', 'node16', 'usage.mts', 'type-of.d.ts')
  expect(compiled).toEqual({ code: 0, output: '' })
}

/** What the README's example leaves to the reader, and a visit to the app that it builds. */
const READERS_APP = `
const user = { name: 'Ann' }
const auth = async () => {}
const loadUser = async () => ({ ...user })
const saveUser = async (_, changes) => Object.assign(user, changes)
const buildReport = async () => [user.name]
const loadTopTen = async () => ['ten']
`
const VISIT = `
const read = async () => [(await app.inject('/users/7')).json().name, ...(await app.inject('/report')).json()]
const seen = [top, await read(), await read()]
await app.inject({ method: 'PUT', url: '/users/7', body: { name: 'Bea' } })
seen.push(await read())
const { hits, storeErrors } = app.smartCache.stats()
await app.close()
console.log(JSON.stringify({ seen, hits, storeErrors }))
`

async function expectReadmeToRun(project, { hasOtel }) {
  expect(existsSync(join(project.folder, 'node_modules/@opentelemetry/api'))).toBe(hasOtel)
  const instrument = hasOtel ? "import { instrument } from 'fastify-dogpile/otel';\ninstrument(app.smartCache)" : ''
  const script = [READERS_APP, await scriptOf('README.md', 'fastify-dogpile'), instrument, VISIT].join('\n')
  const forms = { 'readme.mjs': script, 'readme.cjs': `async function main() {\n${withRequire(script)}}\nmain()` }
  for (const [name, text] of Object.entries(forms)) {
    const memcached = await startMemcached()
    onTestFinished(() => memcached.stop())
    // The example names memcached's usual port, where the machine may have a server of its own.
    expect(text).toContain('127.0.0.1:11211')
    writeFileSync(join(project.folder, name), text.replace('127.0.0.1:11211', memcached.address))
    const { code, output } = await project.node([name])
    expect(code, output).toBe(0)
    const seen = [['ten'], ['Ann', 'Ann'], ['Ann', 'Ann'], ['Bea', 'Bea']]
    expect(JSON.parse(/^\{"seen".*/m.exec(output)[0]), name).toEqual({ seen, hits: 2, storeErrors: 0 })
  }
}

test.for([
  ['npm pack', () => tarball],
  ['a git URL', () => `git+${pathToFileURL(clone)}`],
])('installed from %s, it and the README work by import and by require, with sound types', async ([, source]) => {
  const project = createUsersProject()
  await succeed(project.folder, 'npm', 'install', '--prefer-offline', source(), ...BESIDES)
  await expectToWork(project)
  await expectReadmeToRun(project, { hasOtel: false })
  await succeed(project.folder, 'npm', 'install', '--prefer-offline', '@opentelemetry/api@1')
  await expectReadmeToRun(project, { hasOtel: true })
})

describe('where no install script may run, a tarball built in a clone works', () => {
  let built
  beforeAll(async () => {
    rmSync(join(clone, 'dist'), { recursive: true })
    await succeed(clone, 'npm', 'run', 'build', '--ignore-scripts')
    built = await pack('--ignore-scripts')
  })

  test("with npm's ignore-scripts", async () => {
    const project = createUsersProject()
    await succeed(project.folder, 'npm', 'install', '--prefer-offline', '--ignore-scripts', built, ...BESIDES)
    await expectToWork(project)
  })

  test('with pnpm 10', async () => {
    const [tools, project] = [createProject({}), createUsersProject()]
    await succeed(tools.folder, 'npm', 'install', '--prefer-offline', '--ignore-scripts', 'pnpm@10')
    const pnpm = [join(tools.folder, 'node_modules/pnpm/bin/pnpm.cjs'), '--store-dir', join(tools.folder, 'store')]
    await succeed(project.folder, process.execPath, ...pnpm, 'add', built, ...BESIDES)
    await expectToWork(project)
  })
})

test('it works with the oldest version that it allows of each dependency, and of Fastify', async () => {
  const ranges = Object.entries({ ...manifest.dependencies, ...manifest.peerDependencies })
  const floors = ranges.map(([name, range]) => `${name}@${/^\^(\d+\.\d+\.\d+)$/.exec(range)[1]}`)
  const project = createUsersProject()
  await succeed(
    project.folder,
    'npm',
    'install',
    '--prefer-offline',
    '--save-exact',
    tarball,
    ...floors,
    '@types/node@20',
  )

  const { packages } = JSON.parse(readFileSync(join(project.folder, 'package-lock.json'), 'utf8'))
  const usedFor = (name) =>
    packages[`node_modules/fastify-dogpile/node_modules/${name}`] ?? packages[`node_modules/${name}`]
  expect(ranges.map(([name]) => `${name}@${usedFor(name).version}`)).toEqual(floors)
  await expectToWork(project)
})
