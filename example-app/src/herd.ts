import { once } from 'node:events'
import { get, type IncomingMessage } from 'node:http'

export type Outcome = 'generated' | 'waited' | 'fresh' | 'stale' | 'failed'

export interface Answer {
  outcome: Outcome
  milliseconds: number
}

const TIMEOUT = 60_000

/** What became of a request, by its status and its `Cache-Status` header (RFC 9211). */
function outcomeOf({ statusCode, headers }: IncomingMessage): Outcome {
  const status = String(headers['cache-status'])
  if (statusCode !== 200) return 'failed'
  if (status.includes('; ttl=-')) return 'stale'
  if (status.includes('; hit')) return 'fresh'
  return status.includes('; collapsed') ? 'waited' : 'generated'
}

async function ask(port: number, path: string): Promise<Answer> {
  const start = performance.now()
  // The host is part of a response's key. Behind a load balancer every process sees the same one, so they do here.
  const headers = { host: 'shop.localhost' }
  const request = get({ host: '127.0.0.1', port, path, headers, agent: false, signal: AbortSignal.timeout(TIMEOUT) })
  try {
    const [response] = (await once(request, 'response')) as [IncomingMessage]
    await response.toArray()
    return { outcome: outcomeOf(response), milliseconds: performance.now() - start }
  } catch {
    return { outcome: 'failed', milliseconds: performance.now() - start }
  }
}

/** Sends `size` requests for `path` to a loopback port, all at once and each on its own connection. */
export function fireHerd(port: number, path: string, size: number): Promise<Answer>[] {
  return Array.from({ length: size }, () => ask(port, path))
}
