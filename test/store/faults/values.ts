import { COUNTER, WHICH_SERVER } from './plan'

/** Looks like the end of one reply and the start of another, in either protocol. */
const FILLING = Buffer.from('\r\nEND\r\nSTORED\r\n\x81\x00\x00\x00', 'latin1')

/** A value that names the write which it belongs to. */
export function valueFor(id: number, size: number) {
  return Buffer.concat([Buffer.from(`${id};`), Buffer.alloc(size, FILLING)])
}

/**
 * What an item holds, in short: a number, or the ids of a write and of the appends to it, such as `'4;9;'`. It is
 * 'foreign' unless its bytes and flags are those of writes to that very key. `calls` are by id.
 */
export function contentOf({ name, operation: { key } }, { value, flags }, calls) {
  if (name === COUNTER || name === WHICH_SERVER) return /^\d+ *$/.test(value) ? Number(value) : 'foreign'
  let content = ''
  for (let at = 0; at < value.length; ) {
    const id = Number.parseInt(value.toString('latin1', at, at + 8), 10)
    const write = calls[id]?.operation
    if (write?.key !== key || write.value.length === 0) return 'foreign'
    if (at === 0 ? write.verb === 'append' || write.flags !== flags : write.verb !== 'append') return 'foreign'
    if (!write.value.equals(value.subarray(at, at + write.value.length))) return 'foreign'
    content += `${id};`
    at += write.value.length
  }
  return content || 'foreign'
}
