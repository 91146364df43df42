import { Agent, get, type IncomingMessage } from 'node:http'

export type Outcome = 'generated' | 'waited' | 'fresh' | 'stale' | 'failed'

export interface Answer {
  outcome: Outcome
  milliseconds: number
}

export interface Herd {
  ports: number[]
  path: string
  size: number
  onAnswer?: (answer: Answer) => void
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

async function ask(agent: Agent, port: number, path: string): Promise<Answer> {
  const start = performance.now()
  // The host is part of a response's key. Behind a load balancer every process sees the same one, so they do here.
  const request = get({ agent, host: '127.0.0.1', port, path, headers: { host: 'shop.localhost' } })
  request.once('timeout', () => request.destroy())
  const outcome = await new Promise<Outcome>((resolve) => {
    request.on('error', () => resolve('failed'))
    request.once('response', (response) =>
      response.resume().once('close', () => resolve(response.complete ? outcomeOf(response) : 'failed')),
    )
  })
  return { outcome, milliseconds: performance.now() - start }
}

/** Sends `size` requests for `path` to each loopback port, all at once and each on its own connection. */
export async function fireHerd({ ports, path, size, onAnswer }: Herd): Promise<Answer[]> {
  const agent = new Agent({ keepAlive: true, maxFreeSockets: size, timeout: TIMEOUT })
  const targets = Array.from({ length: size }, () => ports).flat()
  // Connections are opened first, as a load balancer's would be, so that their cost is not taken for the report's.
  await Promise.all(targets.map((port) => ask(agent, port, '/health')))
  const answers = targets.map(async (port) => {
    const answer = await ask(agent, port, path)
    onAnswer?.(answer)
    return answer
  })
  return Promise.all(answers).finally(() => agent.destroy())
}
