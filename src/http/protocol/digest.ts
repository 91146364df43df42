import { sha256 } from '../../base/sha256'

/** 132 bits of SHA-256, in characters that are safe in a key and in an ETag. */
export function digest(content: string | Buffer): string {
  return sha256(content).slice(0, 22)
}

export function weakTag(body: string | Buffer): string {
  return `W/"${digest(body)}"`
}
