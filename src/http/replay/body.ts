import { detached } from '../../base/detached'
import { COMPRESSORS, type Encoding } from '../protocol/encodings'
import { directives, type Fields } from '../protocol/fields'

/** Told the size of each form that a body keeps besides its bytes. */
export type Charge = (bytes: number) => void

/** A response's bytes, and the other forms of them that requests have needed. Each form is made once. */
export class Body {
  private decoded: string | undefined
  /** Null where compressing is not allowed, or gained nothing. */
  private encoded: { [Name in Encoding]?: Buffer | null | Promise<Buffer | null> } | undefined

  constructor(
    readonly bytes: Buffer,
    private readonly headers: Fields,
  ) {}

  text(charge: Charge): string {
    if (this.decoded === undefined) {
      this.decoded = this.bytes.toString()
      charge(this.decoded.length * (this.decoded.length === this.bytes.length ? 1 : 2))
    }
    return this.decoded
  }

  /** Null if the body is better sent as it is. A promise only until the first compression has ended. */
  compressed(encoding: Encoding, charge: Charge): Buffer | null | Promise<Buffer | null> {
    const known = this.encoded?.[encoding]
    if (known !== undefined) return known
    if (!this.isCompressible()) return this.keep(encoding, null, charge)
    const pending = COMPRESSORS[encoding](this.bytes).then(
      // zlib returns a slice of a 16 KiB block.
      (made) => this.keep(encoding, made.length < this.bytes.length ? detached(made) : null, charge),
      () => this.keep(encoding, null, charge),
    )
    this.encoded ??= {}
    this.encoded[encoding] = pending
    return pending
  }

  /** Takes over what was compressed for the generating request, before there was an entry. */
  adopt(other: Body, charge: Charge): void {
    if (!other.encoded) return
    for (const [encoding, made] of Object.entries(other.encoded) as [Encoding, unknown][]) {
      if (made instanceof Buffer && this.encoded?.[encoding] === undefined) this.keep(encoding, made, charge)
    }
  }

  private isCompressible(): boolean {
    const { 'content-type': type, 'content-encoding': encoding, 'cache-control': control } = this.headers
    if (this.bytes.length === 0 || type === undefined || encoding !== undefined) return false
    return !directives(control).has('no-transform')
  }

  private keep(encoding: Encoding, made: Buffer | null, charge: Charge): Buffer | null {
    this.encoded ??= {}
    this.encoded[encoding] = made
    if (made) charge(made.length)
    return made
  }
}
