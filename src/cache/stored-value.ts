import { createHash } from 'node:crypto'
import { checkReadable, deserialize, type Serializer } from './serializer'

/** A value in its stored form. Each caller gets an object of its own from it. */
export class StoredValue {
  private hash: string | undefined

  constructor(
    private readonly body: Buffer,
    private readonly serializer: Serializer | undefined,
  ) {
    checkReadable(body, serializer)
  }

  read(): unknown {
    return deserialize(this.body, this.serializer)
  }

  /** The same for equal values, and safe in an `ETag`. */
  digest(): string {
    this.hash ??= createHash('sha256').update(this.body).digest('base64url').slice(0, 27)
    return this.hash
  }
}
