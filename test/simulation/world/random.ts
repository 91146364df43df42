/** Mulberry32: all the chance in a history comes from one of these, so its seed replays it. */
export class Random {
  constructor(private state: number) {}

  next() {
    this.state = (this.state + 0x6d2b79f5) | 0
    let bits = Math.imul(this.state ^ (this.state >>> 15), this.state | 1)
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61)
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32
  }

  /** Another sequence, which takes nothing from this one. */
  fork() {
    return new Random(Math.imul(this.state, 0x9e3779b1))
  }

  chance(probability: number) {
    return this.next() < probability
  }

  upTo(limit: number) {
    return this.next() * limit
  }

  integer(least: number, most: number) {
    return least + Math.floor(this.upTo(most - least + 1))
  }

  pick<T>(choices: readonly T[]) {
    return choices[this.integer(0, choices.length - 1)]
  }

  some<T>(choices: readonly T[], probability: number) {
    return choices.filter(() => this.chance(probability))
  }

  bytes(length: number) {
    const bytes = Buffer.allocUnsafe(length)
    for (let index = 0; index < length; index++) bytes[index] = this.upTo(256)
    return bytes
  }
}
