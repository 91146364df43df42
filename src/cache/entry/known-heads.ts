import { LRUCache } from 'lru-cache'
import type { Item } from '../../store/operation'
import type { Origin } from '../local/copy'
import type { StoredHead } from './head'

const MAX_BYTES = 1 << 20
const HEAD_BYTES = 600
const TAG_BYTES = 300

/**
 * With `local: false`, what was read lately, but for the bodies. A hit then hashes no key or tag, and an item that
 * nobody has written since is not checked and parsed again.
 */
export class KnownHeads {
  private readonly byKey = new LRUCache<string, { origin: Origin; cas: bigint; length: number }>({ maxSize: MAX_BYTES })

  originOf(key: string): Origin | undefined {
    return this.byKey.peek(key)?.origin
  }

  /** The head that `item` held when it was last read, if it seems to be the same item. */
  headOf(key: string, item: Item | undefined): StoredHead | undefined {
    const known = item && this.byKey.get(key)
    return known && known.cas === item.cas && known.length === item.value.length ? known.origin.head : undefined
  }

  note(origin: Origin, { cas, value }: Item): void {
    const { key } = origin.place
    if (this.originOf(key)?.head === origin.head) return
    const size = HEAD_BYTES + 2 * key.length + TAG_BYTES * origin.tags.ids.length
    this.byKey.set(key, { origin, cas, length: value.length }, { size })
  }
}
