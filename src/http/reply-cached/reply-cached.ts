import type { FastifyReply } from 'fastify'
import type { Cache } from '../../cache/cache'
import type { Job, Product, Result } from '../../cache/job'
import type { StoredValue } from '../../values/stored-value'
import type { Values } from '../../values/values'
import { addCacheStatus, describeResult, forwarded, setAge, setCacheStatus } from '../protocol/cache-status'
import { weakTag } from '../protocol/digest'
import { Delivery } from '../replay/delivery'
import { tagsOf, ttlOf } from '../reply-choices'
import type { Warnings } from '../route/warnings'
import { answeredElsewhere, sendToNobody } from '../tap/client'
import { tapOf } from '../tap/tap'
import { GeneratorWatch } from './generator-watch'

type JobArguments = Parameters<Values['job']>

/** An error page that takes the value's place is from no cache. */
const OF_THE_VALUE = ['cache-status', 'age', 'etag']

/** `reply.cached`: a value like `smartGet`'s, sent through the route's own serializer. */
export function replyCached(
  cache: Cache,
  values: Values,
  warnings: Warnings,
): (this: FastifyReply, ...parameters: JobArguments) => Promise<unknown> {
  return async function cached(key, ttlOrPolicy, generate) {
    const watch = new GeneratorWatch(this, warnings)
    const job = watched(values.job(key, ttlOrPolicy, generate, this.request.routeOptions.url), this, watch)
    let result: Result<StoredValue> | undefined
    try {
      result = await cache.get(job)
    } catch (error) {
      if (!watch.own && !watch.sender) throw error
    }
    if (watch.sender) {
      // In this order, Fastify logs what the generator goes on to throw, and does not try to send it.
      await this
      await watch.running
      return this
    }
    if (answeredElsewhere(this)) return this
    if (result?.entry) {
      const value = values.valueIn(result)
      const now = Date.now()
      const delivery = new ValueDelivery(this, OF_THE_VALUE)
      watch.answerFromCache()
      addCacheStatus(this, describeResult(result, now))
      const isStale = result.outcome === 'stale' || result.entry.wasOvertaken === true
      if (result.outcome !== 'generated') setAge(this, result.entry, now)
      if (result.outcome !== 'generated' || isStale)
        delivery.lifetime = { status: this.statusCode, cacheControl: undefined, isStale }
      tapOf(this).finisher = delivery
      return this.send(value)
    }
    if (!watch.running) return sendToNobody(this)
    // What the generator ended with is for this request alone, and no old value stands in.
    const { thrown, product, cacheStatus } = watch.own ?? {}
    if (cacheStatus) setCacheStatus(this, cacheStatus)
    if (thrown) throw thrown.error
    return this.send(valueIn(job, product))
  }
}

class ValueDelivery extends Delivery {
  /** The ETag is of the body, not the value: a hook may make another body of it for each user, and a deploy a new schema. */
  override beforeHooks(payload: unknown): unknown {
    const { reply } = this
    const body = payload ?? ''
    const isWhole = typeof body === 'string' || body instanceof Buffer
    if (isWhole && !this.hasFailed && !reply.hasHeader('etag')) reply.header('etag', weakTag(body))
    return payload
  }
}

function valueIn(job: Job<StoredValue>, product: Product | undefined): unknown {
  return product?.body && job.open(product.body, false).read()
}

function watched(job: Job<StoredValue>, reply: FastifyReply, watch: GeneratorWatch): Job<StoredValue> {
  const generate = job.generate.bind(job)
  const generateWatched: typeof generate = async (generation) => {
    const product = await watch.run(
      () => generate(generation),
      forwarded(generation.previous !== undefined, false),
      (made) => valueIn(job, made) == null,
    )
    if (watch.own) generation.refusal = watch.own.reason
    generation.addTags(tagsOf(reply))
    if (product) product.ttl ??= ttlOf(reply)
    return product
  }
  job.generate = generateWatched
  return job
}
