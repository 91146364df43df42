import { createHash } from 'node:crypto'

/** 132 bits of SHA-256, in characters that are safe in a key and in an ETag. */
export function digest(content: string | Buffer): string {
  return createHash('sha256').update(content).digest('base64url').slice(0, 22)
}

export function weakTag(body: string | Buffer): string {
  return `W/"${digest(body)}"`
}
