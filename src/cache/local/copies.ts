import type { Job } from '../job'
import type { Place } from '../servers'
import type { Copy } from './copy'
import { CopyMap } from './copy-map'

export interface LocalOptions {
  /** For how many milliseconds after a check a copy is used without another. */
  readonly ttl: number
  readonly maxBytes: number
}

/** How many times a value may send a caller on to another key. */
export const MAX_HOPS = 8
/** What a copy, its head and its place in the list take besides their bytes. */
const COPY_OVERHEAD = 750
const TAG_OVERHEAD = 300
/** What merely speeds up one copy may take this share of `maxBytes`. */
const MOST_TO_SPARE = 1 / 16
/** One key that was turned away is remembered for so many bytes of room. A longer memory would let a scan in. */
const BYTES_PER_SIGHTING = 4096
const MOST_SIGHTINGS = 1 << 20

/** The local copies. Once they are full, a key has to come twice to get in. */
export class Copies {
  readonly ttl: number
  private byKey: CopyMap | undefined
  /** The marks of keys that were turned away. Each has one index, which the next to come takes over. */
  private readonly sightings: Int32Array

  constructor({ ttl, maxBytes }: LocalOptions) {
    this.ttl = ttl
    this.byKey = maxBytes > 0 ? new CopyMap(maxBytes) : undefined
    this.sightings = new Int32Array(Math.min(Math.max(maxBytes / BYTES_PER_SIGHTING, 64), MOST_SIGHTINGS))
  }

  get areKept(): boolean {
    return this.byKey !== undefined
  }

  get<T>(key: string): Copy<T> | undefined {
    return this.byKey?.get(key) as Copy<T> | undefined
  }

  /** The copy that would answer `job`. Those that only lead to it are not served, so they need no check. */
  answering<T>(job: Job<T>): Copy<T> | undefined {
    let copy = this.get<T>(job.key)
    for (let hops = 0; copy && job.elsewhere; hops++) {
      const key = job.elsewhere(copy.value)
      if (key === undefined) break
      copy = hops < MAX_HOPS ? this.get<T>(key) : undefined
    }
    return copy
  }

  /** Whether a value that the store holds is worth a copy. Asking counts as the key having come. */
  admits({ key, mark }: Place, size: number): boolean {
    const { byKey, sightings } = this
    if (!byKey) return false
    if (size <= byKey.room || byKey.has(key)) return true
    const index = mark % sightings.length
    const wasSeen = sightings[index] === mark
    sightings[index] = mark
    return wasSeen
  }

  /** True if it fits. */
  keep(copy: Copy): boolean {
    return this.byKey?.set(copy) ?? false
  }

  drop(key: string): void {
    this.byKey?.drop(key)
  }

  /** Counts `bytes` more against a copy. */
  charge(copy: Copy, bytes: number): void {
    this.byKey?.grow(copy, bytes)
  }

  /** As `charge`, for bytes that the copy can do without. False if it has to. */
  reserve(copy: Copy, bytes: number): boolean {
    if (this.byKey?.get(copy.place.key) !== copy) return false
    const { maxBytes } = this.byKey
    if (bytes > maxBytes * MOST_TO_SPARE || copy.size + bytes > maxBytes) return false
    this.charge(copy, bytes)
    return true
  }

  /** Keeps none from now on. */
  close(): void {
    this.byKey = undefined
  }
}

export function sizeOf({ overhead = 0 }: Job<unknown>, { key }: Place, tagCount: number, body: Buffer): number {
  return body.length + 2 * key.length + TAG_OVERHEAD * tagCount + COPY_OVERHEAD + overhead
}
