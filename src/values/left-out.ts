import { StoredValue } from './stored-value'

/** Never stored. It is told from others by identity. */
export const LEFT_OUT_BODY = Buffer.from('jnull')

/** What a `load` makes of a key that it may have misspelt. It reads as `undefined`, but only for callers of the same `load`. */
export class LeftOut extends StoredValue {
  constructor(private readonly load: unknown) {
    super(LEFT_OUT_BODY, undefined, false)
  }

  /** Each call may make a new function, but of the same text. */
  answers(load: unknown): boolean {
    return String(load) === String(this.load)
  }

  override read(): undefined {
    return undefined
  }
}
