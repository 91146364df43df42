import type { FastifyInstance, RouteOptions } from 'fastify'
import type { NameSet } from '../key/names'
import type { CachedRoute } from './cached-route'

interface Schema {
  readonly properties?: object
  /** Zod's name for the properties. */
  readonly shape?: object
  readonly $ref?: string
  readonly allOf?: readonly unknown[]
  readonly anyOf?: readonly unknown[]
  readonly oneOf?: readonly unknown[]
}

/** Warns where a route's `query` and its schema name different parameters. One response would then answer all values of one. */
export function checkQuery(scope: FastifyInstance, options: RouteOptions, route: CachedRoute, ignored?: NameSet): void {
  const { query, key } = route.settings
  if (!query || key) return
  const { querystring, query: alias } = Object(options.schema) as Record<string, unknown>
  const declared = [...new Set(namesIn(scope, querystring ?? alias, new Set()))]
  if (declared.length === 0) return
  const unlisted = declared.filter((name) => !query.includes(name) && !ignored?.has(name))
  const undeclared = query.filter((name) => !declared.includes(name))
  const findings = [
    ...unlisted.map((name) => `\`${name}\` is only in the schema.`),
    ...undeclared.map((name) => `\`${name}\` is only in \`query\`.`),
  ]
  if (findings.length > 0) route.warnings.give('QUERY', route.url, { detail: findings.join(' ') })
}

function namesIn(scope: FastifyInstance, given: unknown, seen: Set<unknown>): string[] {
  if (typeof given !== 'object' || given === null || seen.has(given)) return []
  seen.add(given)
  // A fluent schema gives its JSON so.
  const { properties, shape, $ref, allOf, anyOf, oneOf } = (given.valueOf?.() ?? given) as Schema
  const shared = typeof $ref === 'string' ? scope.getSchema($ref.replace(/#$/, '')) : undefined
  const parts = [shared, allOf, anyOf, oneOf].flat()
  return [...Object.keys(properties ?? shape ?? {}), ...parts.flatMap((part) => namesIn(scope, part, seen))]
}
