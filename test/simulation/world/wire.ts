import { Operation, StoreError } from '../../../src/store/operation'
import type { Shard } from '../../../src/store/store'
import type { Node } from './node'
import { ITEM_LIMIT } from './scenario'
import type { Server } from './server'
import type { World } from './world'

const TIMEOUT = 500
const LONGEST_LAG = 200

/**
 * One node's way to one server. Straight to the server, commands and replies keep their order, and the server tells its
 * time. Through a proxy each command travels alone, so those not awaited in turn apply in any order.
 */
export class Wire implements Shard {
  readonly name: string
  readonly itemLimit: number
  readonly isOrdered: boolean
  /** Every third node stands for one that speaks the text protocol. */
  readonly tellsCas: boolean
  /** How far behind the server's clock this node's reading of it is. */
  private readonly clockLag: number
  /** When the last command, and the last reply, is due. */
  private readonly lastDue = { command: 0, reply: 0 }

  constructor(
    private readonly world: World,
    private readonly node: Node,
    private readonly server: Server,
  ) {
    this.name = server.name
    this.itemLimit = world.scenario.itemLimit
    this.isOrdered = !world.scenario.proxied
    this.tellsCas = this.isOrdered && node.id % 3 !== 1
    this.clockLag = world.random.upTo(1000)
  }

  /** A restart breaks the connection, unless that ends at a proxy. */
  get bootId() {
    return this.isOrdered ? this.server.restarts : undefined
  }

  time() {
    const earliest = this.world.clock.now - this.clockLag
    return this.isOrdered ? { earliest, latest: earliest + 1000 } : undefined
  }

  /** Reads in a row travel together, unless the network lags: then each key is read at a time of its own. */
  async send(operations: readonly Operation[]) {
    const packets: Operation[][] = []
    for (const operation of operations) {
      const last = packets.at(-1)
      if (operation.verb === 'get' && last?.[0].verb === 'get' && !this.world.has('lag')) last.push(operation)
      else packets.push([operation])
    }
    await Promise.all(packets.map((packet) => this.carry(packet)))
    // The node hears of a failure only now, with the rest of the round trip.
    if (operations.some(({ error }) => error?.reason === 'down')) this.note('cut')
  }

  carry(packet: Operation[]) {
    return this.travel(() => packet.map((operation) => [this.apply(operation), this.casAfter(operation)])).then(
      (results) => packet.map((operation, index) => operation.succeed(...results[index])),
      (error) => packet.map((operation) => operation.fail(error)),
    )
  }

  private casAfter({ verb, key }: Operation) {
    const isTold = this.tellsCas && (verb === 'add' || verb === 'cas')
    return isTold ? this.server.apply(new Operation('get', key))?.cas : undefined
  }

  private apply(operation: Operation) {
    const { verb, key, value } = operation
    if (verb === 'increment') return this.increment(operation)
    if (verb === 'get' || verb === 'delete' || verb === 'touch') return this.server.apply(operation)
    if (value.length > ITEM_LIMIT) throw new StoreError('tooLarge', 'too large')
    this.makeRoom(key)
    const result = this.server.apply(operation)
    if (result !== false) this.world.writeLog.add(key, value)
    return result
  }

  /** A full server still raises a counter that it has. memcached does so in place, and blanks what follows the digits. */
  private increment(operation: Operation) {
    const { server } = this
    const { key, operand: initial } = operation
    const count =
      (this.isOrdered ? server.raiseInPlace(key) : undefined) ?? server.apply(new Operation('increment', key))
    if (count !== undefined || initial === undefined) return count
    this.makeRoom(key)
    return server.apply(operation)
  }

  private makeRoom(key) {
    const { world, server } = this
    server.keys.add(key)
    if (world.clock.now >= server.fullUntil && !(world.has('refuse') && world.random.chance(0.03))) return
    this.note('refuse')
    throw new StoreError('refused', 'out of memory')
  }

  private travel(work: () => unknown[]): Promise<unknown[]> {
    const command = async () => work()
    const { world, node, server } = this
    return new Promise((resolve, reject) => {
      if (server.isCutFrom(node.id) || (world.has('drop') && world.random.chance(0.015)))
        return this.drop(command, reject)
      const reply = (settle) => (result) => node.after(this.delayOf('reply'), () => settle(result))
      world.clock.after(this.delayOf('command'), () => command().then(reply(resolve), reply(reject)))
    })
  }

  /** The node is told at once or after a time-out. The command may be applied all the same, even after that. */
  private drop(command, reject) {
    const { clock, random } = this.world
    const wait = random.pick([1, TIMEOUT])
    this.note('cut', wait)
    this.node.after(wait, () => {
      reject(new StoreError('down', 'no reply'))
    })
    if (random.chance(0.5)) return
    clock.after(random.upTo(random.pick([1, 2 * TIMEOUT])), () => {
      this.note('late')
      command().catch(() => undefined)
    })
  }

  private delayOf(what: 'command' | 'reply') {
    const { now } = this.world.clock
    const due = now + this.delay()
    this.lastDue[what] = this.isOrdered ? Math.max(due, this.lastDue[what] + 1e-4) : due
    return this.lastDue[what] - now
  }

  private delay() {
    const { random, scenario } = this.world
    if (!this.world.has('lag') || !random.chance(0.05)) return random.upTo(scenario.latency)
    const lag = random.upTo(LONGEST_LAG)
    this.note('lag', lag)
    return lag
  }

  private note(kind, duration = 0) {
    this.world.note({ kind, node: this.node.id, server: this.name }, duration)
  }
}
