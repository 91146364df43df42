import { promisify } from 'node:util'
import { brotliCompress, constants, deflate, gzip } from 'node:zlib'
import { LRUCache } from 'lru-cache'
import { tokens } from './fields'

// Brotli's default quality, 11, takes seconds for a megabyte, and the first requests wait for it.
const BROTLI = { params: { [constants.BROTLI_PARAM_QUALITY]: 5 } }

/** These run on the thread pool. */
export const COMPRESSORS = {
  br: (body: Buffer): Promise<Buffer> => promisify(brotliCompress)(body, BROTLI),
  gzip: (body: Buffer): Promise<Buffer> => promisify(gzip)(body),
  deflate: (body: Buffer): Promise<Buffer> => promisify(deflate)(body),
}

export type Encoding = keyof typeof COMPRESSORS

/** Picks from `offered` by a request's `Accept-Encoding`. Clients send few distinct ones, so the answers are kept. */
export function negotiator(offered: readonly Encoding[]): (accepted: string) => Encoding | 'identity' {
  const answers = new LRUCache<string, Encoding | 'identity'>({ max: 64 })
  return (accepted) => {
    let answer = answers.get(accepted)
    if (answer === undefined) {
      answer = negotiate(offered, accepted)
      answers.set(accepted, answer)
    }
    return answer
  }
}

/** The highest q-value wins, and among equals the first offered (RFC 9110 §12.5.3). */
function negotiate(offered: readonly Encoding[], accepted: string): Encoding | 'identity' {
  const weights = new Map<string, number>()
  for (const member of tokens(accepted)) {
    const [name = '', weight = 'q=1'] = member.split(';').map((part) => part.trim())
    weights.set(name === 'x-gzip' ? 'gzip' : name, Number(/^q\s*=\s*([\d.]+)$/.exec(weight)?.[1]) || 0)
  }
  const weightOf = (name: string): number => weights.get(name) ?? weights.get('*') ?? 0
  const best = offered.reduce((first, other) => (weightOf(other) > weightOf(first) ? other : first))
  return weightOf(best) > 0 && weightOf(best) >= weightOf('identity') ? best : 'identity'
}
