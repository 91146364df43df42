import type { Link } from '../../store/link'
import { StoreError } from '../../store/operation'
import { expiryFor } from '../../store/store'
import type { Context } from '../context'
import { writeChunks } from './chunks'
import { type Head, hasTtl, type TagVersions, type Times } from './head'
import type { Names } from './names'

/** What is to become of a key. */
export interface NewEntry {
  readonly kind: Head['kind']
  /** Undefined if there is none to keep. */
  readonly body: Buffer | undefined
  readonly times: Times
  /** For how many milliseconds the store is to keep its head. */
  readonly life: number
  /** A larger body goes into chunks. */
  readonly maxInline: number
}

const FIELD_BYTES = 400
const TAG_BYTES = 48
const LEAST_ITEM_LIMIT = 512
const MARKER = Buffer.from('1')

/** The items of one new entry on one server. Mostly that is the head alone, with the body in it. */
export class Layout {
  /** The body, if it goes in the head's own item. */
  readonly inline: Buffer | undefined
  private current: Head
  private readonly chunked: Buffer | undefined
  private readonly needsMarker: boolean
  /** The size of the items that are being written, if they could be made smaller. */
  private itemSize: number
  private readonly names: Names

  constructor(
    { runtime, names }: Context,
    private readonly link: Link,
    private readonly entry: NewEntry,
    tags: TagVersions,
  ) {
    const { kind, body, maxInline } = entry
    const times = body && entry.times
    const expires = hasTtl(kind, times)
    const serverTime = link.time()
    const freshUntil = expires && serverTime ? Math.ceil(serverTime.latest + entry.times.ttl) : undefined
    const inlineSize = body?.length ? body.length + FIELD_BYTES + TAG_BYTES * tags.length : 0
    const isChunked = inlineSize > Math.min(maxInline, link.itemLimit)
    this.current = { id: runtime.uniqueId(), kind, soft: false, tags, times, chunks: undefined, freshUntil }
    this.inline = isChunked ? undefined : body
    this.chunked = isChunked ? body : undefined
    this.needsMarker = expires && !serverTime
    this.itemSize = this.chunked ? Math.min(link.itemLimit, this.chunked.length) : inlineSize
    this.names = names
  }

  /** It is whole once `writeTheRest` has resolved. */
  get head(): Head {
    return this.current
  }

  get isHeadAlone(): boolean {
    return !this.needsMarker && !this.chunked
  }

  /** The marker and the chunks. They go before the head, so that whoever reads that finds them. */
  async writeTheRest(): Promise<void> {
    const { link, names, entry, head, chunked } = this
    if (this.needsMarker) await link.set(names.marker(head.id), MARKER, expiryFor(entry.times.ttl))
    if (!chunked) return
    this.current = { ...head, chunks: await writeChunks(link, names, head.id, chunked, expiryFor(entry.life)) }
    this.itemSize = 0
  }

  /** True if `error` says that the items are too large, and a new layout will have smaller ones. */
  learnsFrom(error: unknown): boolean {
    const isTooLarge = error instanceof StoreError && error.reason === 'tooLarge'
    if (!isTooLarge || this.itemSize < 2 * LEAST_ITEM_LIMIT) return false
    this.link.wasTooLarge(this.itemSize)
    return true
  }
}
