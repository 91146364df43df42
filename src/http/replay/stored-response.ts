import { LRUCache } from 'lru-cache'
import { TOKEN } from '../../base/http-token'
import { merged } from '../../base/merged'
import { digest } from '../protocol/digest'
import { type Fields, type FieldValue, fieldText } from '../protocol/fields'
import { Body } from './body'
import type { HeaderChanges } from './header-changes'

const VERSION = 1
const PREFIX_BYTES = 5
const MEDIA_TYPE = new RegExp(`^${TOKEN}/${TOKEN} *(;|$)`)

/** What the handler answered, but for the body. Part of the stored format: add fields, and change none. */
export interface Head extends HeaderChanges {
  readonly status: number
  /** The payload was a string, so `onSend` hooks expect one. */
  readonly text: boolean
  /** Our own ETag, for a response that had none. It is never offered to the handler. */
  readonly etag?: string | undefined
}

/** What is known only once the `onSend` hooks have run. Part of the stored format too. */
interface Terms {
  /** The request headers that the response varies by. */
  readonly vary: readonly string[]
  /** If there are any, a digest of their values in the generating request: they may be secrets. */
  readonly variant?: string | undefined
  /** How old it was when it was generated, in milliseconds. Left out for 0. */
  readonly age?: number | undefined
  /** From `reply.cacheTtl`, in milliseconds, if that is finite. */
  readonly ttl?: number | undefined
  /** From `reply.cacheTags`, for when a 304 renews the response without naming them again. With `tagHeader`, all its tags. */
  readonly tags: readonly string[]
  /** This redirect is under the second key of its URLs, since the first holds another URL's redirect. */
  readonly passedRedirect?: true | undefined
  /** It is no response, and is never sent. It only leads the other variants on, in place of one that was refused. */
  readonly isSignpost?: true | undefined
}

export function isRedirect(status: number): boolean {
  return status >= 300 && status < 400 && status !== 304
}

function headersIn({ set, appended }: HeaderChanges): Fields {
  const headers: Record<string, FieldValue> = {}
  for (const [name, value] of set) headers[name] = value
  for (const [name, value] of appended) headers[name] = value
  return headers
}

/** A response that can be sent any number of times. */
export class Replayable {
  readonly body: Body
  /** The `Cache-Status` of caches behind the handler. */
  readonly upstreamStatus: string
  /** Whether Fastify leaves its Content-Type alone for a Buffer. It replaces one that is missing or malformed. */
  readonly hasUsualType: boolean
  /** Its tags as its route's `tagHeader` lists them, once a request has needed that. Empty if it is too long. */
  tagHeader: string | undefined

  constructor(
    readonly head: Head,
    bytes: Buffer,
    readonly headers: Fields = headersIn(head),
  ) {
    this.body = new Body(bytes, this.headers)
    this.upstreamStatus = fieldText(this.headers['cache-status'])
    const type = this.headers['content-type']
    this.hasUsualType = typeof type === 'string' && MEDIA_TYPE.test(type)
  }

  /** One byte of version, four of length, that much JSON, and the body. */
  serialize(terms: Terms): Buffer {
    const json = JSON.stringify({ head: this.head, terms })
    const length = Buffer.byteLength(json)
    // In memory of its own, so that the local copy can keep it as it is.
    const stored = Buffer.allocUnsafeSlow(PREFIX_BYTES + length + this.body.bytes.length)
    stored[0] = VERSION
    stored.writeUInt32BE(length, 1)
    stored.write(json, PREFIX_BYTES)
    stored.set(this.body.bytes, PREFIX_BYTES + length)
    return stored
  }
}

interface Described {
  readonly head: Head
  readonly terms: Terms
  readonly headers: Fields
}

/** Inside a string of JSON, these quotes would be escaped. */
const OUR_ETAG = /,"etag":"W\/\\"([\w-]+)\\""(?=\},"terms":)/
/** The responses of a route mostly differ in nothing but body and ETag. So they share the rest, which is parsed once. */
const parsedLately = new LRUCache<string, Described>({ maxSize: 128 * 1024 })

function parsed(json: string): Described {
  const etag = OUR_ETAG.exec(json)
  const rest = etag ? json.slice(0, etag.index) + json.slice(etag.index + etag[0].length) : json
  let shared = parsedLately.get(rest)
  if (!shared) {
    const { head, terms } = JSON.parse(rest) as Described
    shared = { head, terms, headers: headersIn(head) }
    parsedLately.set(rest, shared, { size: rest.length })
  }
  const { head, terms, headers } = shared
  return etag ? { head: merged(head, { etag: ['W/"', etag[1], '"'].join('') }), terms, headers } : shared
}

/** A response as a local copy holds it. */
export class StoredResponse extends Replayable {
  readonly terms: Terms
  /** The variant behind `terms.variant`, once a request has shown it. It saves later ones the hashing. */
  private knownVariant: string | undefined

  /** Throws on anything that `serialize` did not make. */
  constructor(stored: Buffer) {
    if (stored[0] !== VERSION) throw new Error(`Unknown version ${stored[0]} of a stored response`)
    const end = PREFIX_BYTES + stored.readUInt32BE(1)
    const { head, terms, headers } = parsed(stored.toString('utf8', PREFIX_BYTES, end))
    if (end > stored.length || !Array.isArray(terms.vary)) throw new Error('A stored response is damaged')
    super(head, stored.subarray(end), headers)
    this.terms = terms
  }

  fits(variant: string): boolean {
    if (this.knownVariant === undefined && digest(variant) === this.terms.variant) this.knownVariant = variant
    return variant === this.knownVariant
  }
}
