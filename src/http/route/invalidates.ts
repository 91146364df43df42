import type { FastifyReply, FastifyRequest } from 'fastify'
import { type Check, checkOptions, flag, listOf, text, when } from '../../base/check'
import { InvalidOption } from '../../base/errors'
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

const SAFE_METHODS = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY', 'SEARCH', 'PROPFIND', 'REPORT'])

export function isWrite(method: string): boolean {
  return !SAFE_METHODS.has(method)
}

const list = when<never[]>('an array', Array.isArray)

/** What a function returns is checked item by item as it is invalidated. An object is checked whole, at start-up. */
export function invalidates(value: unknown, name: string): Resolver {
  if (typeof value === 'function') {
    const shape = { keys: list, tags: list, paths: list, soft: flag }
    return async (request, reply) => checkOptions(shape, (await value(request, reply)) ?? {}, `${name}()`)
  }
  const [keys, paths] = [listOf(acceptedBy<Key>(canonicalKey)), listOf(acceptedBy<string>(groupsToPurge))]
  const fixed = checkOptions({ keys, tags: listOf(text), paths, soft: flag }, value, name)
  return () => fixed
}

/** The error of `use` does not say which route's option is wrong. */
function acceptedBy<Item>(use: (item: Item) => unknown): Check<Item> {
  return (item, name) => {
    try {
      use(item as Item)
    } catch (error) {
      throw new InvalidOption(name, (error as Error).message)
    }
    return item as Item
  }
}
