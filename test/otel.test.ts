import { FastifyOtelInstrumentation } from '@fastify/otel'
import { context, SpanStatusCode, trace } from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { describe, expect, test } from 'vitest'
import { instrument } from '../src/otel'
import dogpile from '../src/plugin'
import { bareApp } from './http/app'
import { failing, manualGenerator, useMemcached, waiting } from './support/stores'
import { times } from './support/times'
import { until } from './support/until'

context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
const memcached = useMemcached()

class Reader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

async function tracedApp(order = 'before') {
  const [exporter, reader] = [new InMemorySpanExporter(), new Reader()]
  const tracerProvider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] })
  const providers = { tracerProvider, meterProvider: new MeterProvider({ readers: [reader] }) }
  const otel = new FastifyOtelInstrumentation()
  otel.setTracerProvider(tracerProvider)
  const app = bareApp()
  const plugins = [[otel.plugin()], [dogpile, memcached.options()]]
  for (const plugin of order === 'before' ? plugins : plugins.reverse()) await app.register(...plugin)
  const stop = instrument(app.smartCache, providers)
  const spans = (name = '') => exporter.getFinishedSpans().filter((span) => span.name.startsWith(name))
  /** Runs `work` in a span, and resolves with that span. */
  const inSpan = (name, work) =>
    tracerProvider.getTracer('test').startActiveSpan(name, async (span) => {
      await work()
      span.end()
      return span
    })
  async function points(metric) {
    const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0]
    return metrics.find(({ descriptor }) => descriptor.name === metric).dataPoints
  }
  return { app, providers, stop, spans, inSpan, points }
}

const isChildOf = (parent) => (span) => span.parentSpanContext?.spanId === parent.spanContext().spanId
const outcomeOf = ({ attributes }) =>
  ['name', 'outcome', 'reason'].flatMap((each) => attributes[`dogpile.${each}`] ?? [])

describe.each(['before', 'after'])('with @fastify/otel registered %s the plugin', (order) => {
  test.each([
    ['a route', (generate) => [{ config: { cache: { ttl: 60 } } }, generate]],
    ['reply.cached', (generate) => [(_, reply) => reply.cached('secret-key', generate)]],
  ])('each request to %s has its own outcome, wait or generation in its own trace', async (_, routeFor) => {
    const { app, spans } = await tracedApp(order)
    const slow = manualGenerator()
    app.get('/users/:id', ...routeFor(slow))
    const herd = times(20, () => app.inject('/users/7'))
    await waiting(app, 19)
    ;(await slow.run(0)).open('secret-value')
    await herd
    await times(20, () => app.inject('/users/7'))

    await until(() => spans('request').length === 40)
    const stories = spans('request').map((request) => {
      const inTrace = spans().filter((span) => span.spanContext().traceId === request.spanContext().traceId)
      const own = inTrace.filter(({ name }) => name.startsWith('dogpile')).map(({ name }) => name)
      return [...inTrace.filter(({ attributes }) => attributes['dogpile.outcome']).flatMap(outcomeOf), ...own].join()
    })
    expect(stories.sort()).toEqual([
      ...Array(20).fill('/users/:id,hit'),
      '/users/:id,miss,absent,dogpile generation',
      ...Array(19).fill('/users/:id,miss,absent,dogpile wait'),
    ])
    expect(JSON.stringify(spans().map(({ name, attributes, events }) => [name, attributes, events]))).not.toContain(
      'secret',
    )
  })
})

test("what a generator does is inside its span, and that is inside the caller's", async () => {
  const { app, spans, inSpan } = await tracedApp()
  const caller = await inSpan('caller', () =>
    app.smartGet('key', { name: 'user' }, () => inSpan('query', () => {}).then(() => 1)),
  )
  const [generation] = spans().filter(isChildOf(caller))
  expect([generation.name, generation.attributes]).toEqual(['dogpile generation', { 'dogpile.name': 'user' }])
  expect(spans().filter(isChildOf(generation))).toMatchObject([{ name: 'query' }])
})

test('a span with several calls shows the last that was no hit', async () => {
  const { app, inSpan } = await tracedApp()
  const get = (name, policy) => app.smartGet(name, { name, ...policy }, () => 1)
  const outcome = async (work) => outcomeOf(await inSpan('caller', work))
  await get('warm')
  expect(await outcome(() => get('cold').then(() => get('warm')))).toEqual(['cold', 'miss', 'absent'])
  expect(await outcome(() => get('warm', { bypass: true }))).toEqual(['warm', 'bypass', 'bypass'])
  expect(await outcome(() => get('warm', { verify: 1 }))).toEqual(['warm', 'bypass', 'verify'])
  await app.smartCache.delete('warm', { soft: true })
  expect(await outcome(() => app.smartGet('warm', failing()))).toEqual(['other', 'stale', 'stale'])
})

test("a failure marks its span, without the error's message, and a 404 does not", async () => {
  const { app, spans } = await tracedApp()
  await expect(app.smartGet(1, () => Promise.reject(new RangeError('secret')))).rejects.toThrow('secret')
  await expect(app.smartGet(2, failing({ statusCode: 404 }))).rejects.toThrow('down')
  expect(spans().map(({ status, attributes, events }) => [status, attributes, events])).toEqual([
    [{ code: SpanStatusCode.ERROR }, { 'dogpile.name': 'other', 'error.type': 'RangeError' }, []],
    [{ code: SpanStatusCode.UNSET }, { 'dogpile.name': 'other' }, []],
  ])
})

test('the 3,000 keys of a batch share a span, and so do their waits', async () => {
  const { app, spans, inSpan } = await tracedApp()
  const [keys, slow] = [[...Array(3000).keys()], manualGenerator()]
  const first = app.smartGetMany(keys, () => inSpan('query', slow).then(() => new Map()))
  const run = await slow.run(0)
  const second = app.smartGetMany(keys, () => new Map())
  await waiting(app, 3000)
  run.open()
  await Promise.all([first, second])
  expect(spans().map(({ name }) => name)).toEqual(['query', 'dogpile generation', 'dogpile wait'])
  expect(spans().filter(isChildOf(spans()[1]))).toMatchObject([{ name: 'query' }])
})

test('metrics go by name and reason, and instrumenting twice counts once', async () => {
  const { app, providers, stop, points, spans } = await tracedApp()
  const stopSecond = instrument(app.smartCache, providers)
  stop()
  for (const key of ['secret', 'secret', 'secret', 'other']) await app.smartGet(key, { name: 'user' }, () => 1)
  const attributes = { 'dogpile.name': 'user' }
  expect(await points('dogpile.hits')).toMatchObject([{ attributes, value: 2 }])
  expect(await points('dogpile.misses')).toMatchObject([{ attributes: { 'dogpile.reason': 'absent' }, value: 2 }])
  expect(await points('dogpile.servers_down')).toMatchObject([{ value: 0 }])
  expect((await points('dogpile.hits'))[0].attributes).toEqual(attributes)

  stopSecond()
  await app.smartGet('third', { name: 'user' }, () => 1)
  expect(await points('dogpile.generation.duration')).toMatchObject([{ attributes, value: { count: 2 } }])
  expect(spans()).toHaveLength(2)
})

test("5,000 names stay within the SDK's limit of series", async () => {
  const { app, points } = await tracedApp()
  await times(5000, (n) => app.smartGet(n, { name: `n${n}`, bypass: true }, () => n))
  const bypasses = await points('dogpile.bypasses')
  expect([bypasses.length, bypasses.at(-1).attributes['dogpile.name'], bypasses.at(-1).value]).toEqual([
    1001,
    'other',
    4000,
  ])
})

test('anything but a smartCache and providers is refused', async () => {
  const { app } = await tracedApp()
  expect(() => instrument(app)).toThrow('it takes the smartCache of a plugin that has loaded, not an object')
  expect(() => instrument(undefined)).toThrow('not undefined')
  expect(() => instrument(app.smartCache, { tracerProvider: trace.getTracer('test') })).toThrow('getTracer()')
})
