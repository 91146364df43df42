import { LRUCache } from 'lru-cache'
import type { Item } from '../store/store'
import { checksumIn, decodeHead, type Head } from './head'

interface Known {
  readonly name: string
  readonly cas: bigint
  readonly checksum: number
  readonly length: number
  /** Without its body, which starts at `bodyAt`. */
  readonly head: Head
  readonly bodyAt: number
}

const MAX_BYTES = 1024 * 1024
/** About how much more room the fields take once they are parsed. */
const GROWTH = 4

/** Heads read lately. Their keys are not hashed again, nor is an item that nobody has written since checked and parsed. */
export class KnownHeads {
  private readonly byKey = new LRUCache<string, Known>({ maxSize: MAX_BYTES })

  nameOf(key: string): string | undefined {
    return this.byKey.peek(key)?.name
  }

  decode(key: string, name: string, item: Item | undefined): Head | undefined {
    if (!item) return undefined
    const { cas, value } = item
    const known = this.byKey.get(key)
    // The cas alone would not do: a restarted server counts from one again.
    if (known?.cas === cas && known.length === value.length && known.checksum === checksumIn(value)) {
      return { ...known.head, inline: value.subarray(known.bodyAt) }
    }
    const head = decodeHead(name, value)
    if (!head?.inline) return head
    const { length } = value
    const bodyAt = length - head.inline.length
    const seen = { name, cas, checksum: checksumIn(value), length, head: { ...head, inline: undefined }, bodyAt }
    this.byKey.set(key, seen, { size: GROWTH * bodyAt + 2 * key.length })
    return head
  }
}
