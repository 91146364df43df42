import type { FastifyReply } from 'fastify'
import type { Generation } from '../../cache/job'
import type { VariantKey } from '../key/variants'
import type { StoredResponse } from '../replay/stored-response'
import type { CachedRoute } from '../route/cached-route'

/** A generation that the cache has asked a route for. */
export interface Task {
  readonly route: CachedRoute
  readonly generation: Generation<StoredResponse>
  readonly key: VariantKey
  /** What the route's `tags` callback named. */
  readonly tags: readonly string[]
  /** For how many milliseconds the request waited for other generations. */
  readonly waited: number
  /** Runs `work` as a part of the generation, for `nested` and `maxGenerations`. Undefined without those. */
  readonly inGeneration: (<Returned>(work: () => Returned) => Returned) | undefined
}

/**
 * Makes the handler, and the sending of its response, a part of the generation. Fastify sends what a handler returns in the
 * request's async context, where a stream or a `preSerialization` hook that reads the cache would wait for its own slot.
 */
export function asPartOf({ inGeneration }: Task, reply: FastifyReply, handler: () => unknown): () => unknown {
  if (!inGeneration) return handler
  const { send } = reply
  const sendInGeneration = function (this: FastifyReply, payload?: unknown): FastifyReply {
    return inGeneration(() => send.call(this, payload))
  }
  reply.send = sendInGeneration
  return () => inGeneration(handler)
}
