import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { createLinkedProject } from '../package/project'
import { pages, read } from './pages'

/** What the examples leave to the reader's own app. */
const readersApp = `
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type plugin from 'fastify-dogpile'
import type httpProxy from '@fastify/http-proxy'
import type { Pool } from 'pg'

interface User { id: number; name: string; team: number }

declare global {
  const app: FastifyInstance
  const dogpile: typeof plugin
  const proxy: typeof httpProxy
  const primary: Pool
  const replica: Pool
  const servers: string[]
  function auth(request: FastifyRequest): Promise<void>
  function userIdOf(request: FastifyRequest): string | undefined
  function tenantOf(request: FastifyRequest): string
  function isSwitchedOff(name: string): boolean
  function buildReport(): Promise<object>
  function buildShop(cache: plugin.DogpileOptions): Promise<FastifyInstance>
  function importPrices(): Promise<void>
  function loadTeam(id: string): Promise<object>
  function loadTopTen(): Promise<string[]>
  function loadUser(id: string | number): Promise<User>
  function loadUsers(ids: number[]): Promise<User[]>
  function findUser(id: string): Promise<User | undefined>
  function saveUser(id: string | number, changes: unknown): Promise<User>
}
`

const examples = pages.flatMap((page) =>
  Array.from(read(page).matchAll(/^```ts\n(.*?)^```/gms), ({ 1: source, index, input }, count) => ({
    page,
    heading: input
      .slice(0, index)
      .match(/(?<=^#+ ).*/gm)
      .at(-1),
    name: `${page.replace('/', '-')}-${count + 1}`,
    source,
  })),
)

async function compileAll() {
  const files = Object.fromEntries(examples.map(({ name, source }) => [`${name}.mts`, source]))
  const { folder, tsc } = createLinkedProject({ ...files, 'readers-app.mts': readersApp })
  const result = await tsc('--module', 'node16', '--skipLibCheck', 'readers-app.mts', ...Object.keys(files))
  const scripts = new Map(examples.map(({ name }) => [name, readFileSync(join(folder, `${name}.mjs`), 'utf8')]))
  return { result, scripts }
}

let compiling

/** One run of the compiler serves every test. */
export function compiled() {
  compiling ??= compileAll()
  return compiling
}

const AsyncFunction = (async () => {}).constructor

/** The first example under a heading, as JavaScript. */
export async function scriptOf(page, heading) {
  const { name } = examples.find((each) => each.page === page && each.heading === heading)
  return (await compiled()).scripts.get(name)
}

/** The same script as the body of an async function in CommonJS. */
export const withRequire = (script) =>
  script
    .replace(/^import (\w+|\{.*\})(?:, \{\s*\})? from (.*);/gm, 'const $1 = require($2);')
    .replace(/^export (\{\};)?/gm, '')

/**
 * Runs the first example under a heading, and returns what it declares. `given` has what it leaves to the reader, and
 * `modules` any that it is to get in place of the installed ones.
 */
export async function runExample(page, heading, given = {}, modules = {}) {
  const body = withRequire(await scriptOf(page, heading))
  const declared = body.match(/(?<=^(?:const|class|(?:async )?function) )\w+/gm) ?? []
  const require = (id) => modules[id] ?? createRequire(import.meta.url)(id)
  const run = new AsyncFunction('require', ...Object.keys(given), `${body}\nreturn { ${declared} }`)
  return run(require, ...Object.values(given))
}
