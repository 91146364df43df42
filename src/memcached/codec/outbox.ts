import { NO_BYTES } from '../command'

const SLAB_BYTES = 32 * 1024
/** A larger value goes to the socket as it is, without another copy. */
const COPY_UP_TO = 4 * 1024
/** For so few characters a loop beats the call into `Buffer.write`. V8 holds a longer string in pieces, and is slow to index it. */
const LOOP_UP_TO = 12

/** Gathers many small requests into few buffers. Bytes once handed out stay as they are until `reuse()`. */
export class Outbox {
  /** Bytes gathered since the last `take()`. */
  size = 0
  /** Where `reserve()` made room. */
  slab: Buffer = NO_BYTES
  view: DataView = new DataView(new ArrayBuffer(0))
  #start = 0
  #end = 0
  #chunks: Buffer[] = []

  /** Makes room for a few bytes, and returns their offset in `slab`. */
  reserve(length: number): number {
    if (this.#end + length > this.slab.length) {
      this.#cut()
      this.slab = Buffer.allocUnsafeSlow(SLAB_BYTES)
      this.view = new DataView(this.slab.buffer, this.slab.byteOffset)
      this.#start = this.#end = 0
    }
    this.size += length
    this.#end += length
    return this.#end - length
  }

  latin1(text: string): void {
    const offset = this.reserve(text.length)
    const { slab } = this
    if (text.length > LOOP_UP_TO) slab.write(text, offset, 'latin1')
    else for (let index = 0; index < text.length; index++) slab[offset + index] = text.charCodeAt(index)
  }

  bytes(bytes: Buffer): void {
    if (bytes.length <= COPY_UP_TO) {
      const offset = this.reserve(bytes.length)
      this.slab.set(bytes, offset)
      return
    }
    this.#cut()
    this.#chunks.push(bytes)
    this.size += bytes.length
  }

  /** For when all that was taken has been sent. Memory that has just been used is much faster to write than new. */
  reuse(): void {
    if (this.size === 0) this.#start = this.#end = 0
  }

  take(): Buffer[] {
    this.#cut()
    const chunks = this.#chunks
    this.#chunks = []
    this.size = 0
    return chunks
  }

  #cut(): void {
    if (this.#end > this.#start) this.#chunks.push(this.slab.subarray(this.#start, this.#end))
    this.#start = this.#end
  }
}
