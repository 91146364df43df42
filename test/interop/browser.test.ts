import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest'
import { startExample } from '../../scripts/example.mjs'
import { startMemcached } from '../support/memcached'
import { launchChromium } from './support/chromium'

const DESKTOP = { width: 1200, height: 800 }
const PHONE = { width: 360, height: 740 }

let browser

beforeAll(async () => {
  browser = await launchChromium()
})

afterAll(() => browser?.close())

/** The page of a new example app on a new memcached. */
async function openPage(viewport, env) {
  const memcached = await startMemcached()
  const app = await startExample({ MEMCACHED_SERVERS: memcached.address, ...env })
  const page = await browser.newPage({ viewport })
  onTestFinished(() => Promise.all([page.close(), app.stop(), memcached.stop()]))
  const [problems, origins] = [[], new Set()]
  page.on('pageerror', (error) => problems.push(error))
  page.on('console', (message) => message.type() === 'error' && problems.push(message.text()))
  page.on('request', (request) => origins.add(new URL(request.url()).origin))
  await page.goto(app.url)

  const says = (text) => page.getByRole('status').filter({ hasText: text }).waitFor()
  const click = (name) => page.getByRole('button', { name, exact: true }).click()
  await says('Try it')

  /** Fires a herd, and reads the card that it leaves. */
  async function fire(button) {
    await click(button)
    const card = page.locator('.herd').first()
    await card.and(page.locator(':not([aria-busy])')).waitFor()
    const drawn = await card.locator('.bars i').evaluateAll((bars) => bars.map((bar) => bar.className))
    const bars = {}
    for (const outcome of drawn) bars[outcome] = (bars[outcome] ?? 0) + 1
    const labels = Object.entries(bars).map(([outcome, count]) => `${count} ${outcome}`)
    expect((await card.locator('.outcomes li').allTextContents()).sort()).toEqual(labels.sort())
    return { queries: Number(await card.locator('.queries strong').textContent()), ...bars }
  }

  return { app, page, problems, origins, says, click, fire }
}

/** One request generated. The rest got `outcome` or, if a busy machine let them in late, the new report. */
function expectOneGeneration({ queries, generated, fresh = 0, ...rest }, outcome, size) {
  expect({ queries, generated, ...rest }).toEqual({ queries: 1, generated: 1, [outcome]: size - 1 - fresh })
}

test('the page draws each herd by outcome, beside the queries that it cost', { timeout: 90_000 }, async () => {
  const { app, page, problems, origins, says, click, fire } = await openPage(DESKTOP, { REPORT_MS: '500' })
  await page.getByLabel('Requests at once').selectOption('20')

  expect(await fire('Cache off')).toEqual({ queries: 20, generated: 20 })
  expectOneGeneration(await fire('Cache on'), 'waited', 20)
  expect(await fire('Cache on')).toEqual({ queries: 0, fresh: 20 })

  await click('Invalidate')
  await says('Invalidated')
  expectOneGeneration(await fire('Cache on'), 'waited', 20)

  await click('Mark stale')
  await says('Marked stale')
  expectOneGeneration(await fire('Cache on'), 'stale', 20)

  await page.getByLabel('Make the database fail').check()
  await says('Every query now fails')
  expect(await fire('Cache off')).toEqual({ queries: 20, failed: 20 })
  await click('Mark stale')
  await says('Marked stale')
  expect(await fire('Cache on')).toEqual({ queries: 1, stale: 20 })

  await says('Fire again')
  expect((await app.state()).queries).toBe(44)
  expect(await page.locator('#counters').innerText()).toMatch(/Store\s+memcached\s+Database queries\s+44\s/)
  expect(problems).toEqual([])
  expect([...origins]).toEqual([app.url])
})

test('the largest herd fits a phone, every bar of it drawn', async () => {
  const { page, fire } = await openPage(PHONE)
  await page.getByLabel('Requests at once').selectOption('250')
  expect(await fire('Cache on')).toMatchObject({ queries: 1, generated: 1 })

  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(PHONE.width)
  const boxes = await page
    .locator('.bars i')
    .evaluateAll((bars) => bars.map((bar) => bar.getBoundingClientRect().toJSON()))
  expect(boxes.filter(({ width, height, right }) => width >= 1 && height >= 1 && right < PHONE.width)).toHaveLength(250)
})

test.each([
  ['a desktop', DESKTOP],
  ['a phone', PHONE],
])('on %s, the table is live, and shows verify catching a forgotten invalidation', async (_, viewport) => {
  const { app, page, problems, says, click } = await openPage(viewport)
  const cellsOf = (name) => page.getByRole('row', { name }).getByRole('cell')
  await fetch(`${app.url}/products/1`)
  await cellsOf('/products/:id').first().waitFor()
  expect(await cellsOf('/products/:id').allTextContents()).toEqual(['0', '1', '0', '0'])

  await click('Write, and forget to invalidate')
  await says('A ball now costs $4')
  await page.getByText('verify caught /prices: the cache and the database differed at products[0].price.').waitFor()
  const [hits, misses, , mismatches] = (await cellsOf('/prices').allTextContents()).map(Number)
  expect([hits, misses, mismatches > 0]).toEqual([100, 1, true])
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(viewport.width)
  expect(problems).toEqual([])
})

test('the page says so when the server has gone', async () => {
  const { app, page, says, click } = await openPage(DESKTOP)
  await app.stop()
  await click('Cache on')
  await says('The server does not answer')
  expect(await page.locator('.herd').count()).toBe(0)
  expect(await page.getByRole('button', { name: 'Cache on' }).isEnabled()).toBe(true)
})
