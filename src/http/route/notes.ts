import { LRUCache } from 'lru-cache'

const NOTE_BYTES = 150
const MAX_BYTES = 1 << 20

function byKey<T extends NonNullable<unknown>>(): LRUCache<string, T> {
  return new LRUCache<string, T>({ maxSize: MAX_BYTES, sizeCalculation: (_, key) => key.length + NOTE_BYTES })
}

/** What this process has noticed of its routes' keys. A note saves work, and losing one makes no answer wrong. */
export class Notes {
  /** For a URL's key and each of its variants' keys, the request headers that choose between them. */
  readonly variants = byKey<readonly string[]>()
  /** How many generations in a row were refused for a reason of their own request. */
  readonly refusals = byKey<number>()
  /** Keys whose last stream was longer than `maxValueBytes`. */
  readonly tooLarge = byKey<true>()
  /** Keys whose last background request did not reach the handler. The next client regenerates them itself. */
  readonly foreground = byKey<true>()
  /** By route id, what its last stored response varied by. */
  readonly lastVary = new Map<string, readonly string[]>()
}
