import { canonicalKey } from '../../../src/base/key'
import { bodyIn, decodeHead } from '../../../src/cache/format/head'
import { Names, versionedKey } from '../../../src/cache/format/names'
import type { World } from './world'

export const NAMESPACE = 'simulation'
export const names = new Names(NAMESPACE)

export const headNameOf = (key: string) => names.head(versionedKey(canonicalKey(key[0]), key[1]))

/** Puts each head that a server takes in the history, with the generation whose value it holds. */
export class WriteLog {
  private readonly keyByName: Map<string, string>
  private readonly others = new Map<string, Buffer>()

  constructor(private readonly world: World) {
    this.keyByName = new Map(world.scenario.keys.map((key) => [headNameOf(key), key]))
  }

  add(name: string, bytes: Buffer) {
    const key = this.keyByName.get(name)
    const head = key && decodeHead(name, bytes)
    if (!head) return void this.others.set(name, bytes)
    const body = head.chunks ? this.others.get(names.chunk(head.id, 0)) : head.times && bodyIn(bytes)
    const generation = body && Number(/"generation":(-?\d+)/.exec(body.toString())?.[1])
    const { ttl, isLagging } = head.times ?? {}
    this.world.history.writes.push({ start: this.world.clock.now, key, kind: head.kind, generation, ttl, isLagging })
  }
}
