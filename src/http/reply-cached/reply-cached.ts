import type { FastifyReply } from 'fastify'
import type { Cache } from '../cache/cache'
import type { Entry, Job, Product, Result } from '../cache/job'
import type { StoredValue } from '../values/stored-value'
import type { Values } from '../values/values'
import { weakTag } from './digest'
import { dropHeader, firstOnError, firstOnSend, onSendCount } from './fastify/internals'
import { answeredElsewhere } from './generation/held-reply'
import { GeneratorWatch } from './generator-watch'
import { addCacheStatus, bypassed, describeResult, forwarded, setAge, setCacheStatus } from './protocol/cache-status'
import { isConditional } from './protocol/conditional'
import { tagsOf } from './reply-tags'
import { judgeAfterHooks } from './response/not-modified'
import { stateLifetimeLast } from './response/stated-lifetime'
import type { Warnings } from './warnings'

type JobArguments = Parameters<Values['job']>

const failed = new WeakSet<FastifyReply>()

/** The schema or a hook fails on the value, and an error page takes its place. That is from no cache. */
const undoOnError = firstOnError((_request, reply, _error, done) => {
  failed.add(reply)
  for (const name of ['cache-status', 'age', 'etag']) dropHeader(reply, name)
  done()
})

/** The tag is of the body, not the value: a hook may make another body of it for each user, and a deploy a new schema. */
const tagWhenSerialized = firstOnSend((_request, reply, payload, done) => {
  const body = payload ?? ''
  if (!failed.has(reply) && !reply.hasHeader('etag') && (typeof body === 'string' || body instanceof Buffer))
    reply.header('etag', weakTag(body))
  done()
})

/** `reply.cached`: a value like `smartGet`'s, sent through the route's own serializer. */
export function replyCached(
  cache: Cache,
  values: Values,
  warnings: Warnings,
): (this: FastifyReply, ...parameters: JobArguments) => Promise<unknown> {
  return async function cached(...parameters) {
    const watch = new GeneratorWatch(this, warnings, () => failed.has(this))
    const job = watched(values.job(...parameters), this, watch)
    let result: Result<StoredValue> | undefined
    try {
      result = await cache.get(job)
    } catch (error) {
      if (!watch.own) throw error
    }
    if (watch.hasSent) {
      // In this order, Fastify logs what the generator goes on to throw, and does not try to send it.
      await this
      await watch.running
      return this
    }
    if (answeredElsewhere(this)) return this
    if (result?.entry) {
      describe(this, result, result.entry, cache.isEnabled)
      const value = values.valueIn(result)
      return watch.answer(() => this.send(value))
    }
    // What the generator ended with is for this request alone, and no old value stands in.
    const { thrown, product, cacheStatus } = watch.own ?? {}
    if (cacheStatus) setCacheStatus(this, cacheStatus)
    if (thrown) throw thrown.error
    return this.send(valueIn(job, product))
  }
}

function valueIn(job: Job<StoredValue>, product: Product | undefined): unknown {
  return product?.body && job.open(product.body, false).read()
}

function describe(
  reply: FastifyReply,
  result: Result<StoredValue>,
  entry: Entry<StoredValue>,
  isEnabled: boolean,
): void {
  const { request } = reply
  const now = Date.now()
  addCacheStatus(reply, isEnabled ? describeResult(result, now) : bypassed('disabled'))
  if (result.outcome !== 'generated') {
    setAge(reply, entry, now)
    stateLifetimeLast(reply, undefined, onSendCount(request) > 0)
  }
  tagWhenSerialized(request)
  undoOnError(request)
  if ((request.method === 'GET' || request.method === 'HEAD') && isConditional(request)) judgeAfterHooks(request)
}

function watched(job: Job<StoredValue>, reply: FastifyReply, watch: GeneratorWatch): Job<StoredValue> {
  const generate = job.generate.bind(job)
  const generateWatched: typeof generate = async (generation) => {
    const cacheStatus = forwarded(generation.previous !== undefined, false)
    const product = await watch.run(
      () => generate(generation),
      cacheStatus,
      (made) => valueIn(job, made),
    )
    generation.addTags(tagsOf(reply))
    return product
  }
  job.generate = generateWatched
  return job
}
