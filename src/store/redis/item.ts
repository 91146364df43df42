import type { Item } from '../operation'

/*
 * An item is a Redis string: 8 characters of the `run_id` of the server that wrote it, a cas token of 8 bytes, 4 of
 * flags, and the value. This is part of the stored format.
 */
export const RUN_BYTES = 8
export const HEADER_BYTES = 20
const FLAGS_AT = 16

/** In place of the run, on a server that does not tell it. */
export const NO_RUN = '--------'

/** What another run of the server wrote counts as missing: a snapshot or a replica may lack the last invalidations. */
export function itemIn(bytes: unknown, run: string): Item | undefined {
  if (!Buffer.isBuffer(bytes) || bytes.length < HEADER_BYTES) return undefined
  for (let at = 0; at < RUN_BYTES; at++) if (bytes[at] !== run.charCodeAt(at)) return undefined
  return {
    value: bytes.subarray(HEADER_BYTES),
    cas: bytes.readBigUInt64BE(RUN_BYTES),
    flags: bytes.readUInt32BE(FLAGS_AT),
  }
}
