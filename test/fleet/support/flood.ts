import { clientFor } from '../../memcached/support/clients'
import { times } from './apps'

/** The least memory that memcached runs with: a page for each size class. */
export const TINY = ['-m', '2']

const PAGE_BYTES = 2 ** 20
/** What memcached adds to a value: its header, and the keys used here. */
const ITEM_BYTES = 70
/** memcached evicts and fills by size class. These steps miss none that a small entry, lock or tag can be in. */
const SIZES = Array.from({ length: 9 }, (_, step) => Math.round(88 * 1.25 ** step))

/** Another app's items on a `TINY` server. */
export function floodOf({ address }) {
  const client = clientFor({ servers: address })
  let written = 0
  const keyOf = (index) => String(index).padStart(8, '0')
  return {
    /** Writes `share` of a page in each small size class. A server that may not evict refuses what doesn't fit. */
    async pour(share = 1.2) {
      for (const size of SIZES) {
        const value = Buffer.alloc(size - ITEM_BYTES)
        await times((share * PAGE_BYTES) / size, () => client.set(keyOf(written++), value).catch(unlessFull))
      }
    },
    drain: () => times(written, (index) => client.delete(keyOf(index))),
  }
}

function unlessFull(error) {
  if (error.code !== 'SERVER') throw error
}
