import { clientFor } from '../../memcached/support/clients'
import { times } from './apps'

/** The least memory that memcached runs with. */
export const TINY = ['-m', '2']

/** memcached evicts and fills by size class. These steps miss none that a small entry, lock or tag can be in. */
const SIZES = Array.from({ length: 12 }, (_, step) => Math.round(88 * 1.25 ** step) - 70)
const PAGE_BYTES = 2 ** 20

/** Writes another app's items to a `TINY` server, in every small size class. One whole pour turns over all it holds. */
export function floodOf({ address }) {
  const client = clientFor({ servers: address })
  let items = 0
  const write = (value) => client.set(String(items++).padStart(8), value).catch(() => false)
  return {
    pour: (share = 1) =>
      SIZES.reduce(
        (before, size) => before.then(() => times((share * PAGE_BYTES) / (size + 70), () => write(Buffer.alloc(size)))),
        Promise.resolve(),
      ),
  }
}
