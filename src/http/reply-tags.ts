import type { FastifyReply } from 'fastify'
import { tagList } from '../cache/policy'

const added = new WeakMap<FastifyReply, { tags: readonly string[] }>()

/** `reply.cacheTags`. On a request that generates nothing, the tags are checked and go unused. */
export function cacheTags(this: FastifyReply, ...tags: string[]): FastifyReply {
  listOf(this).tags = tagList([...tags, ...tagsOf(this)], 'cacheTags')
  return this
}

export function tagsOf(reply: FastifyReply): readonly string[] {
  return added.get(reply)?.tags ?? []
}

/** A hook may have left the handler a helper that tags `reply`, though the handler is given its `twin`. */
export function shareTags(reply: FastifyReply, twin: FastifyReply): void {
  added.set(twin, listOf(reply))
}

function listOf(reply: FastifyReply): { tags: readonly string[] } {
  const list = added.get(reply) ?? { tags: [] }
  added.set(reply, list)
  return list
}
