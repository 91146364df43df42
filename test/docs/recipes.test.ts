import { readdirSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import Fastify from 'fastify'
import { Registry } from 'prom-client'
import { expect, onTestFinished, test } from 'vitest'
import { root } from '../../scripts/root.mjs'
import { createLinkedProject } from '../package/project'

const page = readFileSync(join(root, 'docs/observability.md'), 'utf8')

/** Compiles and loads the first example under a heading of the page. */
async function loadRecipe(heading) {
  const [, source] = new RegExp(`^## ${heading}$.*?^\`\`\`ts\n(.*?)^\`\`\``, 'ms').exec(page)
  const project = createLinkedProject({ 'recipe.cts': source })
  expect(await project.tsc('--module', 'node16', '--skipLibCheck', 'recipe.cts')).toEqual({ code: 0, output: '' })
  return createRequire(join(project.folder, 'package.json'))('./recipe.cjs')
}

async function createApp() {
  const app = Fastify()
  onTestFinished(() => app.close())
  await app.register(createRequire(import.meta.url)('fastify-dogpile'), { servers: 'memory' })
  return app
}

/** Two generations of a route and three hits on it, one generation of a value and one that fails. */
async function sendTraffic(app) {
  app.get('/users/:id', { config: { cache: { ttl: '10m' } } }, (request) => request.params)
  for (const id of [1, 1, 1, 2, 2]) await app.inject(`/users/${id}`)
  await app.smartGet(['top', 10], '10m', () => 'ten')
  await expect(app.smartGet('broken', '10m', () => Promise.reject(new Error('No luck')))).rejects.toThrow('No luck')
}

test('the prom-client recipe reports counts and durations', async () => {
  const { reportToPrometheus } = await loadRecipe('prom-client')
  const [app, registry] = [await createApp(), new Registry()]
  reportToPrometheus(app, registry)
  await sendTraffic(app)

  // A second scrape must not count anything twice.
  await app.inject('/metrics')
  const scrape = await app.inject('/metrics')
  expect(scrape.headers['content-type']).toBe(registry.contentType)
  expect(scrape.body.split('\n')).toEqual(
    expect.arrayContaining([
      'dogpile_events_total{event="hits"} 3',
      'dogpile_events_total{event="generations"} 3',
      'dogpile_events_total{event="generationErrors"} 1',
      'dogpile_generation_seconds_count{route="/users/:id"} 2',
      'dogpile_generation_seconds_count{route="none"} 1',
    ]),
  )
})

test('the OpenTelemetry recipe reports counts and durations', async () => {
  const { reportToOpenTelemetry } = await loadRecipe('OpenTelemetry')
  const reader = new (class extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  })()
  const app = await createApp()
  reportToOpenTelemetry(app, new MeterProvider({ readers: [reader] }).getMeter('test'))
  await sendTraffic(app)

  await reader.collect()
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0]
  const points = (name) => metrics.find(({ descriptor }) => descriptor.name === name).dataPoints
  const counts = Object.fromEntries(points('dogpile.events').map(({ attributes, value }) => [attributes.event, value]))
  expect(counts).toMatchObject({ hits: 3, generations: 3, generationErrors: 1 })
  expect(points('dogpile.generation.duration')).toMatchObject([
    { attributes: { 'http.route': '/users/:id' }, value: { count: 2 } },
    { attributes: {}, value: { count: 1 } },
  ])
})

test('the page has a row for every event and its counter', async () => {
  const app = await createApp()
  const rows = [...page.matchAll(/^\| `(\w+)` \| `(\w+)` \|/gm)]
  expect(rows.map(([, , counter]) => counter)).toEqual(Object.keys(app.smartCache.stats()))
  for (const [, event] of rows) expect(() => app.smartCache.on(event, () => {})).not.toThrow()
})

test('the page lists the log messages that the source has', () => {
  const files = readdirSync(join(root, 'src'), { recursive: true }).filter((file) => file.endsWith('.ts'))
  const source = files.map((file) => readFileSync(join(root, 'src', file), 'utf8')).join('\n')
  const logged = new Set(source.match(/(?<='dogpile: )[^']+/g))
  expect(new Set(page.match(/(?<=^\| (?:error|warn|info) \| `)[^`]+/gm))).toEqual(logged)
})
