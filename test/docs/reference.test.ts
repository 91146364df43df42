import { existsSync } from 'node:fs'
import { join, posix } from 'node:path'
import { expect, test } from 'vitest'
import { root } from '../../scripts/root.mjs'
import * as errors from '../../src/base/errors'
import { MemcachedClient } from '../../src/memcached'
import { startApp } from '../support/stores'
import { filesIn, pages, read } from './pages'

/** The names in the first column of the tables under a heading. */
function documented(page, heading) {
  const section = read(`docs/reference/${page}.md`)
    .split(/^#+ /m)
    .find((text) => text.startsWith(`${heading}\n`))
  const cells = section.matchAll(/^\| (`[^|]+`) \|(?!.*\n\| ---)/gm)
  return Array.from(cells, ([, cell]) => cell.match(/\w+/g)).flat()
}

/** The options that the code takes, which it lists when it refuses one. */
async function accepted(useUnknownOption) {
  const error = await (async () => useUnknownOption({ unknown: 1 }))().catch((thrown) => thrown)
  return /the options are (.*)/.exec(error.message)[1].split(', ')
}

const source = filesIn('src', '.ts').map(read).join('')
const memoryApp = (options) => startApp({ servers: 'memory', ...options })
const policyOptions = () => accepted((defaults) => memoryApp({ defaults }))
const sorted = (names) => [...names].sort()

test.each([
  ['options', 'Plugin', memoryApp],
  ['options', 'Policy', (defaults) => memoryApp({ defaults })],
  ['options', 'Local copies', (local) => memoryApp({ local })],
  ['memcached', 'Options', (options) => new MemcachedClient(options)],
  ['memcached', 'The pool', (pool) => new MemcachedClient({ pool })],
])('%s.md has each option once under "%s"', async (page, heading, use) => {
  expect(sorted(documented(page, heading))).toEqual(sorted(await accepted(use)))
})

test('options.md has each option that a route adds to the policy', async () => {
  const app = await memoryApp()
  const all = await accepted((cache) => app.get('/', { config: { cache } }, () => ''))
  const policy = await policyOptions()
  expect(sorted(documented('options', 'Route'))).toEqual(sorted(all.filter((name) => !policy.includes(name))))
})

test("the guide's timeline has every duration of a policy", () => {
  const [, timeline] = /^```text\n(.*?)^```/ms.exec(read('docs/guide.md'))
  const durations = read('src/cache/policy.ts').match(/\w+(?=\?: .*Duration)/g)
  expect(timeline.match(/^[a-z][\w.]+/gm)).toEqual(expect.arrayContaining([...durations, 'local.ttl']))
})

test('each error and warning has one row, and each error its status', () => {
  const routeWarnings = read('src/http/route/warnings.ts').matchAll(/^ {2}([A-Z_]+):/gm)
  const codes = [...source.match(/FST_DOGPILE_\w+/g), ...Array.from(routeWarnings, ([, name]) => `FST_DOGPILE_${name}`)]
  const rows = pages.flatMap((page) => read(page).match(/(?<=^\| `)FST_DOGPILE_\w+/gm) ?? [])
  expect(sorted(rows)).toEqual(sorted(new Set(codes)))
  for (const coded of Object.values(errors).filter((each) => each.prototype instanceof Error)) {
    const { code, statusCode } = coded()
    expect(read('docs/reference/errors.md')).toContain(`| \`${code}\` | ${statusCode} |`)
  }
})

test('observability.md has a row for every event and its counter', async () => {
  const app = await memoryApp()
  const rows = [...read('docs/reference/observability.md').matchAll(/^\| `(\w+)` \| `(\w+)` \|/gm)]
  expect([...rows.map(([, , counter]) => counter), 'serversDown']).toEqual(Object.keys(app.smartCache.stats()))
  for (const [, event] of rows) expect(() => app.smartCache.on(event, () => {})).not.toThrow()
})

test('observability.md lists the log messages that the source has', () => {
  const listed = read('docs/reference/observability.md').match(/(?<=^\| (?:error|warn|info) \| `)[^`]+/gm)
  expect(new Set(listed)).toEqual(new Set(source.match(/(?<='dogpile: )[^']+/g)))
})

test("memcached.md has each of the client's error codes once", () => {
  const codes = read('src/memcached/errors.ts').match(/(?<=\| ')[A-Z_]+/g)
  expect(sorted(documented('memcached', 'Errors'))).toEqual(sorted(codes))
})

test('every code sample is in a language that a test compiles or runs', () => {
  const fences = pages.flatMap((page) => (read(page).match(/(?<=^ *```)\w+/gm) ?? []).map((fence) => [page, fence]))
  // `ts` is compiled in examples.test.ts, and these three in test/interop.
  const elsewhere = { typescript: 'frameworks', vcl: 'routes', yaml: 'observability' }
  const isCovered = ([page, fence]) =>
    ['ts', 'sh', 'text', 'mermaid'].includes(fence) || page === `docs/reference/${elsewhere[fence]}.md`
  expect(fences.filter((each) => !isCovered(each))).toEqual([])
})

test("each of the guide's samples is named in a test that runs it", () => {
  const tests = read('test/docs/guide.test.ts') + read('test/interop/postgres/guide.test.ts')
  const sections = read('docs/guide.md').split(/^#+ /m)
  const headings = sections.flatMap((text) => (text.match(/^```ts$/gm) ?? []).map(() => text.split('\n')[0]))
  // A test runs only the first sample under a heading.
  expect(headings).toEqual([...new Set(headings)])
  expect(headings.filter((heading) => !tests.includes(`'${heading}'`))).toEqual([])
})

test('every page that the code names exists', () => {
  const scripts = ['scripts', 'conformance', 'bench/measures'].flatMap((folder) => filesIn(folder, '.mjs'))
  const named = (source + scripts.map(read).join('')).match(/\bdocs\/[\w/-]+\.md/g)
  expect(pages).toEqual(expect.arrayContaining(named))
})

test('every link within the manual leads somewhere, and the README lists every page', () => {
  const anchorsOf = (page) =>
    read(page)
      .replace(/^```.*?^```/gms, '')
      .match(/(?<=^#+ ).*/gm)
      .map((heading) =>
        heading
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
  const broken = pages.flatMap((page) =>
    Array.from(read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g))
      .filter(([, path, anchor]) => {
        const target = path ? posix.join(posix.dirname(page), path) : page
        return !existsSync(join(root, target)) || (anchor && !anchorsOf(target).includes(anchor))
      })
      .map(([link]) => `${page}: ${link}`),
  )
  expect(broken).toEqual([])
  expect(pages.slice(1).filter((page) => !read('README.md').includes(`](${page})`))).toEqual([])
})
