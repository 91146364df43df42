import * as zlib from 'node:zlib'

const TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let remainder = byte
  for (let bit = 0; bit < 8; bit++) remainder = remainder & 1 ? 0xedb88320 ^ (remainder >>> 1) : remainder >>> 1
  return remainder
})

/** For Node before 20.15, which lacks `zlib.crc32`. */
export function portableCrc32(bytes: Buffer): number {
  let remainder = -1
  for (const byte of bytes) remainder = (TABLE[(remainder ^ byte) & 0xff] as number) ^ (remainder >>> 8)
  return ~remainder >>> 0
}

export const crc32: (bytes: Buffer) => number = zlib.crc32 ?? portableCrc32
