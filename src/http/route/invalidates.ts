import type { FastifyReply, FastifyRequest } from 'fastify'
import { checkOptions, flag, listOf, text, when } from '../../base/check'
import { canonicalKey, type Key } from '../../base/key'
import { groupsToPurge } from '../../base/path-group'

/** What a write invalidates. */
export interface Invalidates {
  /** As for `smartCache.delete`. */
  keys?: readonly Key[] | undefined
  tags?: readonly string[] | undefined
  /** As for `smartCache.purge`. */
  paths?: readonly string[] | undefined
  soft?: boolean | undefined
}

type Resolver = (request: FastifyRequest, reply: FastifyReply) => Promise<Invalidates> | Invalidates

const list = when<never[]>('an array', Array.isArray)

/** What a function returns is checked item by item as it is invalidated. An object is checked whole, at start-up. */
export function invalidates(value: unknown, name: string): Resolver {
  if (typeof value === 'function') {
    const shape = { keys: list, tags: list, paths: list, soft: flag }
    return async (request, reply) => checkOptions(shape, (await value(request, reply)) ?? {}, `${name}()`)
  }
  const keys = listOf((key) => (canonicalKey(key) && key) as Key)
  const paths = listOf((path) => (groupsToPurge(path as string) && path) as string)
  const fixed = checkOptions({ keys, tags: listOf(text), paths, soft: flag }, value, name)
  return () => fixed
}
