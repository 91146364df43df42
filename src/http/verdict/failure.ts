import { STATUS_CODES } from 'node:http'
import { saysNoValue } from '../../cache/job'
import { type Fields, setsCookie } from '../protocol/fields'

/** Wraps what was thrown, which may be anything, even undefined. */
export interface Thrown {
  readonly error: unknown
}

/** Fastify reads `status` too. */
function saysItIsAnAnswer({ error }: Thrown): boolean {
  return saysNoValue(error) || saysNoValue({ statusCode: Reflect.get(Object(error), 'status') })
}

/** A 5xx, 408 or 429 says only that no response could be made, be it sent or thrown. */
function isFailure(statusCode: number): boolean {
  return statusCode >= 400 && !saysNoValue({ statusCode })
}

/** An error is an answer if it says so itself, or if the error handler makes one of it, as with a "no such row". */
export function hasFailed(status: number, thrown: Thrown | undefined): boolean {
  return (
    isFailure(status) || (thrown !== undefined && !saysNoValue({ statusCode: status }) && !saysItIsAnAnswer(thrown))
  )
}

/** Fastify copies an error's `headers` to each reply that fails with it. A cookie there, or an `omitted` one, must not travel. */
export function hasOwnHeaders({ error }: Thrown, omitted: readonly string[] = []): boolean {
  const headers = Object(Reflect.get(Object(error), 'headers')) as Fields
  return setsCookie(headers) || Object.keys(headers).some((name) => omitted.includes(name.toLowerCase()))
}

/** The status that Fastify's own error handler gives it. */
export function statusIn({ error }: Thrown): number {
  const { statusCode, status } = Object(error) as { statusCode?: unknown; status?: unknown }
  return [statusCode, status].find((each): each is number => typeof each === 'number' && each >= 400) ?? 500
}

/** What waiting requests fail with. `sent` are the failed reply's headers, and `omitted` are the route's `omitHeaders`. */
export function sharedError(
  sent: Fields,
  status: number,
  thrown: Thrown | undefined,
  omitted?: readonly string[],
): unknown {
  if (thrown?.error instanceof Error && !saysItIsAnAnswer(thrown) && !hasOwnHeaders(thrown, omitted))
    return thrown.error
  const statusCode = isFailure(status) ? status : 500
  const error = Object.assign(new Error(STATUS_CODES[statusCode] ?? 'The handler failed'), { statusCode })
  const retryAfter = omitted?.includes('retry-after') ? undefined : sent['retry-after']
  return retryAfter === undefined ? error : Object.assign(error, { headers: { 'retry-after': retryAfter } })
}
