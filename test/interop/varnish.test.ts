import { spawn } from 'node:child_process'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { end, isRunning, tether } from '../../scripts/child.mjs'
import { accepts, freePort } from '../../scripts/ports.mjs'
import dogpile from '../../src/plugin'
import { runExample } from '../docs/examples'
import { read } from '../docs/pages'
import { ask, bareApp, cachingApp, listen, times } from '../http/app'
import { stopClock, useMemcached } from '../support/stores'
import { gate, until } from '../support/until'
import { launchChromium } from './support/chromium'

const memcached = useMemcached()

/** Varnish with its built-in rules, and what the manual adds to them. */
async function startVarnish(origin) {
  const folder = mkdtempSync(join(tmpdir(), 'dogpile-varnish-'))
  const [, rules] = /^```vcl\n(.*?)^```/ms.exec(read('docs/reference/routes.md'))
  const file = join(folder, 'site.vcl')
  writeFileSync(file, `vcl 4.1;\nbackend app { .host = "127.0.0.1"; .port = "${new URL(origin).port}"; }\n${rules}`)
  const port = await freePort()
  const options = ['-F', '-j', 'none', '-T', 'none', '-s', 'malloc,16m', '-a', `127.0.0.1:${port}`, '-f', file]
  // Debian keeps varnishd in sbin.
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` }
  const child = spawn('varnishd', [...options, '-n', join(folder, 'work')], { env, stdio: 'ignore' })
  tether(child.on('error', () => {}))
  onTestFinished(() => end(child, 'SIGTERM').then(() => rmSync(folder, { recursive: true, force: true })))
  await until(() => !isRunning(child) || accepts(port), { timeout: 25_000 })
  if (!isRunning(child))
    throw new Error('varnishd did not start. Are the packages varnish and varnish-modules installed?')
  return `http://127.0.0.1:${port}`
}

/** On a hit, Varnish also names the request that fetched the response. */
const isVarnishHit = ({ headers }) => headers['x-varnish'].includes(' ')

test('behind Varnish, each visitor gets the right page, the handler runs once per language, and Varnish hits', async () => {
  const advance = stopClock()
  const app = await cachingApp(memcached.options({ ignoreCookies: [/^_ga/, '_gid'], ignoreQuery: [/^utm_/, 'gclid'] }))
  const runs = []
  const cache = { ttl: '1h', vary: ['accept-language'], cacheControl: 'public, max-age=60', background: true }
  app.addHook('onSend', async (_request, reply) => void reply.header('cache-control', 'no-store'))
  app.get('/', { config: { cache } }, async ({ headers }) => {
    const page = [headers['accept-language'], /session=(\w+)/.exec(headers.cookie)?.[1]].filter(Boolean).join(' for ')
    runs.push(page)
    return page
  })
  const varnish = await startVarnish(await listen(app))
  const visit = (path, language, cookie) => ask(varnish, path, { headers: { 'accept-language': language, cookie } })
  const languageOf = (visitor) => (visitor % 2 ? 'de' : 'en')
  async function crowd(campaign) {
    const links = ['/', `/?utm_source=${campaign}`, `/?gclid=${campaign}&utm_medium=mail`]
    const responses = await times(30, (id) => visit(links[id % 3], languageOf(id), `_ga=GA1.${id}; _gid=${campaign}`))
    expect(responses.map((each) => each.body)).toEqual(responses.map((_, id) => languageOf(id)))
    return responses
  }

  await crowd('spring')
  // The entries are now older than the max-age. With their Age, Varnish would keep nothing that it fetches.
  advance(1_800_000)
  await crowd('summer')
  expect((await crowd('summer')).filter((each) => !isVarnishHit(each))).toEqual([])
  expect(runs.toSorted()).toEqual(['de', 'en'])

  for (const name of ['ann', 'bob']) {
    const { body, headers } = await visit('/', 'de', `_ga=1; session=${name}`)
    expect([body, headers['cache-control']]).toEqual([`de for ${name}`, 'no-store'])
  }
  expect((await crowd('summer')).filter((each) => !isVarnishHit(each))).toEqual([])
})

describe("the manual's public site, as written, behind Varnish", () => {
  async function publicSite() {
    const app = bareApp()
    const site = { app, edition: 1, runs: [], slow: undefined }
    async function buildReport(request, reply) {
      const visitor = /session=(\w+)/.exec(request.headers.cookie)?.[1] ?? 'guest'
      const page = `edition ${site.edition} in ${languageOf(request)} for ${visitor}`
      site.runs.push(page)
      await site.slow
      return reply.type('text/html').send(`<h1>${page}</h1><a href="/sign-in">Sign in</a>`)
    }
    const servers = memcached.options().servers
    const plugin = Object.assign((scope, options) => dogpile(scope, memcached.options(options)), dogpile)
    const { languageOf } = await runExample('docs/reference/routes.md', 'A public site', {
      app,
      dogpile: plugin,
      servers,
      buildReport,
    })
    app.get('/sign-in', (_request, reply) =>
      reply.header('set-cookie', 'session=ann').type('text/html').send('<a href="/report">Report</a>'),
    )
    const origin = await listen(app)
    const varnish = await startVarnish(origin)
    await runExample('docs/reference/routes.md', 'Purging a CDN', { app, varnish })
    return Object.assign(site, { origin, varnish })
  }

  async function browsersAt({ varnish }) {
    const browser = await launchChromium()
    onTestFinished(() => browser.close())
    return async (locale, analyticsId) => {
      const context = await browser.newContext({ locale })
      await context.addCookies([{ name: '_ga', value: `GA1.${analyticsId}`, url: varnish }])
      return context.newPage()
    }
  }

  test('in Chromium, a visitor who signs in and returns sees their own page, and the next one does not', async () => {
    const site = await publicSite()
    const newVisitor = await browsersAt(site)
    const page = await newVisitor('en-GB', 1)
    await page.goto(`${site.varnish}/report`)
    expect(await page.textContent('h1')).toBe('edition 1 in en for guest')
    await page.getByRole('link', { name: 'Sign in' }).click()
    await page.getByRole('link', { name: 'Report' }).click()
    expect(await page.textContent('h1')).toBe('edition 1 in en for ann')

    const next = await newVisitor('en-GB', 2)
    const response = await next.goto(`${site.varnish}/report`)
    expect([await next.textContent('h1'), isVarnishHit({ headers: response.headers() })]).toEqual([
      'edition 1 in en for guest',
      true,
    ])
  }, 90_000)

  test('in Chromium, twelve browsers with two languages cause two generations', async () => {
    const site = await publicSite()
    const newVisitor = await browsersAt(site)
    const locales = 'de de-DE de-AT de-CH de-LU de-LI en en-GB en-US en-AU en-CA en-IE'.split(' ')
    for (const [id, locale] of locales.entries()) {
      const page = await newVisitor(locale, id)
      await page.goto(`${site.varnish}/report?utm_source=${id}`)
      expect(await page.textContent('h1')).toBe(`edition 1 in ${locale.slice(0, 2)} for guest`)
      await page.context().close()
    }
    expect(site.runs).toHaveLength(2)
  }, 120_000)

  test('the listener purges Varnish by tag, and by no other', async () => {
    const site = await publicSite()
    const visit = () => ask(site.varnish, '/report')
    await visit()
    site.edition = 2
    await site.app.smartCache.invalidateTags('other things')
    const kept = await visit()
    expect([kept.body, isVarnishHit(kept)]).toEqual([expect.stringContaining('edition 1'), true])
    await site.app.smartCache.invalidateTags(['other things', 'reports'])
    await until(async () => (await visit()).body.includes('edition 2'))
    expect(site.runs).toHaveLength(2)
  })

  test('a visitor who comes two minutes after the hour does not wait, and Varnish keeps that page for 10 s', async () => {
    const advance = stopClock()
    const site = await publicSite()
    const visit = (query) => ask(site.varnish, `/report?utm_source=${query}`)
    await visit('first')
    advance(62 * 60_000)
    const slow = gate()
    Object.assign(site, { edition: 2, slow: slow.promise })
    expect(await visit('late')).toMatchObject({
      body: expect.stringContaining('edition 1'),
      headers: { 'cache-control': 'public, max-age=0, s-maxage=10' },
    })
    slow.open()
    let visits = 0
    await until(async () => (await visit(++visits)).body.includes('edition 2'))
  })
})
