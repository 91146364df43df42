/** What a handler or a hook chooses for the entry that its request generates. On any other request it is checked, and unused. */
import type { FastifyReply } from 'fastify'
import { listOf, text } from '../base/check'
import { type Duration, remainingDuration } from '../base/duration'

interface Choices {
  readonly tags: Set<string>
  /** In milliseconds. */
  ttl: number | undefined
}

const choices = new WeakMap<FastifyReply, Choices>()
const tagList = listOf(text)

/** `reply.cacheTags`. */
export function cacheTags(this: FastifyReply, ...tags: string[]): FastifyReply {
  const chosen = choicesOf(this).tags
  for (const tag of tagList(tags, 'cacheTags')) chosen.add(tag)
  return this
}

/** `reply.cacheTtl`. */
export function cacheTtl(this: FastifyReply, ttl: Duration): FastifyReply {
  choicesOf(this).ttl = remainingDuration(ttl, 'cacheTtl')
  return this
}

export function tagsOf(reply: FastifyReply): string[] {
  return [...(choices.get(reply)?.tags ?? [])]
}

export function ttlOf(reply: FastifyReply): number | undefined {
  return choices.get(reply)?.ttl
}

function choicesOf(reply: FastifyReply): Choices {
  const chosen = choices.get(reply) ?? { tags: new Set<string>(), ttl: undefined }
  choices.set(reply, chosen)
  return chosen
}
