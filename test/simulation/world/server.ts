import { recordOf } from '../../../src/cache/format/change-log'
import { decodeHead } from '../../../src/cache/format/head'
import { MemoryStore } from '../../../src/store/memory-store'
import { Operation } from '../../../src/store/operation'
import type { Leftover } from './history'
import type { World } from './world'
import { names } from './write-log'

/** One memcached: items that expire by whole-second ticks, and are lost to eviction and restarts. */
export class Server {
  private items: MemoryStore
  /** Every key written since it started, for eviction to choose from. */
  readonly keys = new Set<string>()
  /** The id of the last head that each key was given, unless a command has deleted that. It may have expired. */
  private readonly headIds = new Map<string, string | undefined>()
  /** The ids of the heads that expired by themselves. Reading a body prolongs it, so its chunks may expire later. */
  private readonly expiredIds = new Set<string | undefined>()
  /** All that was ever added to a list of bodies. */
  private listings = ''
  fullUntil = 0
  restarts = 0
  /** Until when it can't be reached, by node or by `all`. */
  readonly cutUntil = new Map<number | 'all', number>()

  constructor(
    private readonly world: World,
    readonly name: string,
  ) {
    this.items = this.boot()
  }

  evict() {
    const { random } = this.world
    for (const key of random.some([...this.keys], random.pick([0.15, 0.5]))) this.delete(key)
    this.world.note({ kind: 'evict', server: this.name })
  }

  /** The new store counts its cas values from one again. */
  restart() {
    this.items = this.boot()
    this.keys.clear()
    this.headIds.clear()
    this.restarts++
    this.world.note({ kind: 'restart', server: this.name })
  }

  /** The result of `operation`, which is itself left unanswered: the reply may never arrive. */
  apply({ verb, key, value, seconds, flags, operand }: Operation) {
    const twin = new Operation(verb, key, value, seconds, flags, operand)
    this.items.send([twin])
    const isWritten = (verb === 'add' || verb === 'cas') && twin.result
    if (key.includes(':h:') && verb === 'add' && isWritten) this.expiredIds.add(this.headIds.get(key))
    if (key.includes(':h:') && (isWritten || verb === 'delete')) this.headIds.set(key, decodeHead(key, value)?.id)
    if (key.includes(':b:') && verb === 'append' && twin.result) this.listings += value
    return twin.result
  }

  /** What it holds now. */
  contents(): Leftover[] {
    const headIds = [...this.headIds.values(), ...this.expiredIds]
    return [...this.keys].flatMap((key) => {
      const slot = this.items.find(key)
      if (!slot) return []
      const [, , type, id] = key.split(':')
      const lacksHead = type === 'c' && !headIds.includes(id)
      const wasListed = this.listings.includes(`${id}:`)
      const text = type === 'b' ? slot.bytes : undefined
      return [{ server: this.name, key, type, id, expires: slot.expiresAt < Infinity, lacksHead, wasListed, text }]
    })
  }

  delete(key: string) {
    this.apply(new Operation('delete', key))
  }

  /** Undefined unless the item is a number with more after it. */
  raiseInPlace(key: string) {
    const item = this.apply(new Operation('get', key))
    const digits = /^\d+(?= )/.exec(item?.value.toString() ?? '')?.[0]
    if (!digits) return undefined
    const count = BigInt(digits) + 1n
    this.apply(new Operation('set', key, Buffer.from(String(count).padEnd(item.value.length))))
    return count
  }

  /** Other keys are invalidated, so many that the change log has to be cut. */
  chatter() {
    const { random } = this.world
    const records = Array.from({ length: random.pick([20, 130, 260, 1100]) }, (_, mark) => recordOf(mark, false))
    this.apply(new Operation('append', names.changeLog, Buffer.from(records.join(''))))
  }

  isCutFrom(node: number) {
    return this.world.clock.now < Math.max(this.cutUntil.get(node) ?? 0, this.cutUntil.get('all') ?? 0)
  }

  private boot() {
    const { clock, random } = this.world
    const phase = random.upTo(1000)
    return new MemoryStore(1e6, 1e6, () => Math.floor((clock.now + phase) / 1000) * 1000)
  }
}
