/** `fastify-dogpile/otel`. No other file may import this one, since `@opentelemetry/api` is an optional peer. */
import {
  type Attributes,
  context,
  type Meter,
  type MeterProvider,
  metrics,
  type ObservableCallback,
  type Span,
  type Tracer as SpanSource,
  SpanStatusCode,
  type TracerProvider,
  trace,
} from '@opentelemetry/api'
import { checkOptions, invalid, when } from './base/check'
import type { CacheEvents, NameStats, Subject, Tracer } from './cache/events'
import { saysNoValue } from './cache/job'
import { SET_TRACER, type SmartCache } from './smart-cache'

/** The defaults are those registered globally. */
export interface InstrumentOptions {
  tracerProvider?: TracerProvider | undefined
  meterProvider?: MeterProvider | undefined
}

type Undo = () => void

const SCOPE = 'fastify-dogpile'
const NAME = 'dogpile.name'
const REASON = 'dogpile.reason'
const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30]

/** Each is an instrument of its own, since an SDK allows only so many series for one. */
const COUNTERS = {
  hits: 'hits',
  stale_hits: 'staleHits',
  misses: 'missesByReason',
  waits: 'waits',
  queued: 'queued',
  generations: 'generations',
  generation_errors: 'generationErrors',
  remembered_errors: 'rememberedErrors',
  not_stored: 'notStoredByReason',
  stored_bytes: 'bytesStored',
  takeovers: 'takeovers',
  bypasses: 'bypassesByReason',
  store_errors: 'storeErrors',
  verifications: 'verifications',
  mismatches: 'mismatches',
} as const satisfies Record<string, keyof NameStats>

const having = <Provider>(method: keyof Provider & string) =>
  when<Provider>(`an object with ${method}()`, (value) => typeof Object(value)[method] === 'function')
const optionsShape = {
  tracerProvider: having<TracerProvider>('getTracer'),
  meterProvider: having<MeterProvider>('getMeter'),
}

const undoers = new WeakMap<SmartCache, Undo[]>()

/**
 * Reports a cache to OpenTelemetry: metrics by name, each outcome on the active span, and a span for each wait and
 * generation. No key or value is recorded. Returns a function that stops it. A second call replaces the first.
 */
export function instrument(smartCache: SmartCache, options: InstrumentOptions = {}): () => void {
  const setTracer: ((tracer: Tracer | undefined) => void) | undefined = Object(smartCache)[SET_TRACER]
  if (!setTracer) throw invalid('instrument', 'the smartCache of a plugin that has loaded', smartCache)
  const { tracerProvider = trace, meterProvider = metrics } = checkOptions(optionsShape, options, '')
  undoAll(undoers.get(smartCache) ?? [])
  setTracer(tracerOn(tracerProvider.getTracer(SCOPE)))
  const undos = [
    () => setTracer(undefined),
    ...reportMetrics(smartCache, meterProvider.getMeter(SCOPE)),
    ...reportOutcomes(smartCache),
  ]
  undoers.set(smartCache, undos)
  return () => undoAll(undos)
}

function undoAll(undos: Undo[]): void {
  for (const undo of undos.splice(0)) undo()
}

function listen<Name extends keyof CacheEvents>(
  smartCache: SmartCache,
  event: Name,
  listener: (event: CacheEvents[Name]) => unknown,
): Undo {
  smartCache.on(event, listener)
  return () => smartCache.off(event, listener)
}

/** The counters are read when they are collected, so they add no work to a hit. */
function reportMetrics(smartCache: SmartCache, meter: Meter): Undo[] {
  const counters = Object.entries(COUNTERS).map(([metric, figure]) => ({
    counter: meter.createObservableCounter(`dogpile.${metric}`),
    figure,
  }))
  const observeNames: Parameters<Meter['addBatchObservableCallback']>[0] = (result) => {
    for (const [name, stats] of Object.entries(smartCache.statsByName())) {
      for (const { counter, figure } of counters) {
        const counted = stats[figure]
        if (typeof counted === 'number') result.observe(counter, counted, { [NAME]: name })
        else
          for (const [reason, count] of Object.entries(counted))
            result.observe(counter, count, { [NAME]: name, [REASON]: reason })
      }
    }
  }
  const observed = counters.map(({ counter }) => counter)
  meter.addBatchObservableCallback(observeNames, observed)

  const serversDown = meter.createObservableGauge('dogpile.servers_down')
  const observeServers: ObservableCallback = (result) => result.observe(smartCache.stats().serversDown)
  serversDown.addCallback(observeServers)

  const advice = { explicitBucketBoundaries: SECONDS }
  const durations = meter.createHistogram('dogpile.generation.duration', { unit: 's', advice })
  const record = ({ name, duration }: Subject & { duration: number }): void =>
    durations.record(duration / 1000, { [NAME]: name })
  return [
    () => meter.removeBatchObservableCallback(observeNames, observed),
    () => serversDown.removeCallback(observeServers),
    listen(smartCache, 'generation', record),
    listen(smartCache, 'generationError', record),
  ]
}

/** A span may cover many calls. It shows the last that was not a hit, since that is what explains its duration. */
function reportOutcomes(smartCache: SmartCache): Undo[] {
  const explained = new WeakSet<Span>()
  const note = (name: string, outcome: string, reason?: string): void => {
    const span = trace.getActiveSpan()
    if (!span?.isRecording() || (reason === undefined && explained.has(span))) return
    span.setAttributes({ [NAME]: name, 'dogpile.outcome': outcome })
    if (reason !== undefined) explained.add(span.setAttribute(REASON, reason))
  }
  return [
    listen(smartCache, 'hit', ({ name }) => note(name, 'hit')),
    listen(smartCache, 'staleHit', ({ name }) => note(name, 'stale', 'stale')),
    listen(smartCache, 'miss', ({ name, reason }) => note(name, 'miss', reason)),
    listen(smartCache, 'rememberedError', ({ name }) => note(name, 'error', 'error-ttl')),
    listen(smartCache, 'bypass', ({ name, reason }) => note(name, 'bypass', reason)),
    listen(smartCache, 'verification', ({ name }) => note(name, 'bypass', 'verify')),
  ]
}

/** The keys of a batch share a span, or one large batch would fill the exporter's queue. */
function tracerOn(source: SpanSource): Tracer {
  const open = new Map<unknown, { readonly span: Span; keys: number }>()
  return async (kind, job, work) => {
    const id = job.batch ? `${kind} ${job.batch()}` : Symbol()
    const attributes: Attributes = { [NAME]: job.subject.name }
    const shared = open.get(id) ?? { span: source.startSpan(`dogpile ${kind}`, { attributes }), keys: 0 }
    const { span } = shared
    open.set(id, shared)
    shared.keys++
    try {
      return await context.with(trace.setSpan(context.active(), span), work)
    } catch (error) {
      // Only the class is recorded, since a message may quote a key or a value.
      const type = error instanceof Error ? error.constructor.name : '_OTHER'
      if (!saysNoValue(error)) span.setStatus({ code: SpanStatusCode.ERROR }).setAttribute('error.type', type)
      throw error
    } finally {
      if (--shared.keys === 0) {
        open.delete(id)
        span.end()
      }
    }
  }
}
