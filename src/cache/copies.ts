import { LRUCache } from 'lru-cache'
import { Copy, type Origin } from './copy'
import type { Job } from './job'

export interface LocalOptions {
  /** For how many milliseconds after a check a copy is used without another. */
  readonly ttl: number
  readonly maxBytes: number
}

/** What a copy, its opened form and its place in the list take besides their bytes. */
const COPY_OVERHEAD = 1500
const TAG_OVERHEAD = 80
/** What merely speeds up one copy may take this share of `maxBytes`. */
const MOST_TO_SPARE = 1 / 16

/** The local copies, least recently used first out. */
export class Copies {
  readonly ttl: number
  private readonly byKey: LRUCache<string, Copy> | undefined

  constructor({ ttl, maxBytes }: LocalOptions) {
    this.ttl = ttl
    this.byKey = maxBytes > 0 ? new LRUCache({ maxSize: maxBytes }) : undefined
  }

  get areKept(): boolean {
    return this.byKey !== undefined
  }

  get<T>(key: string): Copy<T> | undefined {
    return this.byKey?.get(key) as Copy<T> | undefined
  }

  /** Opens `body` as a copy, without keeping it yet. Throws what `job.open` throws. */
  open<T>(job: Job<T>, origin: Origin, body: Buffer, now: number): Copy<T> {
    const size = body.length + 2 * origin.key.length + TAG_OVERHEAD * origin.tagIds.length + COPY_OVERHEAD
    return new Copy(origin, job.open(this.areKept ? detached(body) : body), size, now)
  }

  /** True if it fits. */
  keep(copy: Copy): boolean {
    const { key } = copy.origin
    if (this.byKey?.peek(key) !== copy) this.byKey?.set(key, copy, { size: copy.size })
    return this.byKey?.has(key) ?? false
  }

  drop(key: string): void {
    this.byKey?.delete(key)
  }

  /** Counts `bytes` more against a copy. */
  charge(copy: Copy, bytes: number): void {
    copy.size += bytes
    if (this.byKey?.peek(copy.origin.key) !== copy) return
    this.drop(copy.origin.key)
    this.keep(copy)
  }

  /** As `charge`, for bytes that the copy can do without. False if it has to. */
  reserve(copy: Copy, bytes: number): boolean {
    if (this.byKey?.peek(copy.origin.key) !== copy) return false
    const { maxSize } = this.byKey
    if (bytes > maxSize * MOST_TO_SPARE || copy.size + bytes > maxSize) return false
    this.charge(copy, bytes)
    return true
  }

  all(): Copy[] {
    return [...(this.byKey?.values() ?? [])]
  }

  clear(): void {
    this.byKey?.clear()
  }
}

/** A slice would keep its whole socket read or pool block alive, uncounted. */
function detached(body: Buffer): Buffer {
  if (body.length === body.buffer.byteLength) return body
  const own = Buffer.allocUnsafeSlow(body.length)
  body.copy(own)
  return own
}
