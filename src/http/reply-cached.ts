import type { FastifyReply } from 'fastify'
import type { Cache } from '../cache/cache'
import type { Entry, Job } from '../cache/job'
import type { StoredValue } from '../cache/stored-value'
import type { Values } from '../cache/values'
import { answeredElsewhere } from './generation/held-reply'
import { contextOf } from './internals'
import { describeResult, setAge, setCacheStatus } from './protocol/cache-status'
import { answerNotModified } from './protocol/conditional'
import { tagsOf } from './reply-tags'

type JobArguments = Parameters<Values['job']>

/** `reply.cached`: a value like `smartGet`'s, sent through the route's own serializer. */
export function replyCached(
  cache: Cache,
  values: Values,
): (this: FastifyReply, ...parameters: JobArguments) => Promise<unknown> {
  return async function cached(...parameters) {
    const result = await cache.get(withReplyTags(values.job(...parameters), this))
    if (answeredElsewhere(this)) return this
    // A value's generation always makes a body.
    const entry = result.entry as Entry<StoredValue>
    const now = Date.now()
    setCacheStatus(this, describeResult(result, now))
    if (result.outcome !== 'generated') setAge(this, entry, now)
    // A hook may make another body of the same value, for another user say, and the value's tag would hide that.
    const isSentAsItIs = contextOf(this.request).preSerialization === null
    if (isSentAsItIs && !this.hasHeader('etag')) this.header('etag', `W/"${entry.value.digest()}"`)
    const { method } = this.request
    const notModified = (method === 'GET' || method === 'HEAD') && answerNotModified(this)
    return this.send(notModified ? undefined : values.valueIn(result))
  }
}

function withReplyTags(job: Job<StoredValue>, reply: FastifyReply): Job<StoredValue> {
  const generate = job.generate.bind(job)
  job.generate = async (generation) => {
    const product = await generate(generation)
    generation.addTags(tagsOf(reply))
    return product
  }
  return job
}
