import type { FastifyReply } from 'fastify'
import { tagList } from '../cache/policy'

const added = new WeakMap<FastifyReply, readonly string[]>()

/** `reply.cacheTags`. On a request that generates nothing, the tags are checked and go unused. */
export function cacheTags(this: FastifyReply, ...tags: string[]): FastifyReply {
  added.set(this, tagList([...tags, ...tagsOf(this)], 'cacheTags'))
  return this
}

export function tagsOf(reply: FastifyReply): readonly string[] {
  return added.get(reply) ?? []
}
