import { act, callOn } from './actions'
import { Clock } from './clock'
import { History, type Incident } from './history'
import { Node } from './node'
import { Random } from './random'
import { drawScenario, type Feature, type Scenario, type Trouble } from './scenario'
import { Server } from './server'
import { transact } from './transactions'
import { headNameOf, WriteLog } from './write-log'

/** A fleet and its servers, for the length of one history. */
export class World {
  readonly clock = new Clock()
  readonly random: Random
  readonly scenario: Scenario
  readonly history: History
  readonly writeLog: WriteLog
  readonly servers: Server[]
  /** Those that still take calls. */
  readonly nodes: Node[] = []
  private readonly everyNode: Node[] = []
  private extrasLeft = 14
  private end: () => void
  /** Resolves once the history is over. */
  readonly ended = new Promise<void>((resolve) => {
    this.end = resolve
  })

  constructor(seed: number, given: Partial<Scenario> = {}) {
    this.random = new Random(seed)
    this.scenario = { ...drawScenario(this.random), ...given }
    this.history = new History(this.scenario)
    this.writeLog = new WriteLog(this)
    this.servers = Array.from({ length: this.scenario.shards }, (_, index) => new Server(this, `server${index}`))
    for (const key of this.scenario.keys)
      this.history.serverOf[key] = this.servers[this.placeOf(headNameOf(key[0]))].name
    for (let id = 0; id < this.scenario.nodes; id++) this.nodes.push(this.startNode())
  }

  /** A few herds of callers, with trouble among them. */
  async run() {
    const { clock, random } = this
    let start = 0
    for (let herds = random.integer(2, 5); herds > 0; herds--) {
      const spread = random.pick([3, 30, 400])
      for (let left = random.integer(1, 3); left > 0; left--)
        clock.after(start + random.upTo(spread), () => callOn(this))
      clock.after(start + random.upTo(spread), () => act(this))
      if (this.uses('transactions') && random.chance(0.6))
        clock.after(start + random.upTo(spread), () => transact(this))
      start += random.upTo(random.pick([200, 1200, 3500]))
    }
    await clock.run()
    for (const server of this.servers) this.history.leftovers.push(...server.contents())
    // Every AsyncLocalStorage that is left on slows down every promise.
    for (const { cache } of this.everyNode) cache.scopes?.close()
    this.end()
    return this.history
  }

  /** Races are a few round trips wide, so some calls and trouble are aimed at the moment `milliseconds` from now. */
  stir(milliseconds: number) {
    const { clock, random, scenario } = this
    for (const action of random.some([callOn, callOn, act], 0.45)) {
      if (!this.mayAdd()) return
      clock.after(Math.max(0, milliseconds + (random.upTo(8) - 3) * scenario.latency), () => action(this))
    }
  }

  /** Calls that generations cause may cause generations, so a history has only so many. */
  mayAdd() {
    return this.extrasLeft-- > 0
  }

  /** A new process takes the place of one that crashed or closed. */
  replace(node: Node) {
    const place = this.nodes.indexOf(node)
    if (place >= 0) this.nodes[place] = this.startNode()
  }

  private startNode() {
    this.everyNode.push(new Node(this, this.everyNode.length))
    return this.everyNode.at(-1)
  }

  has(trouble: Trouble) {
    return this.scenario.troubles.has(trouble)
  }

  uses(feature: Feature) {
    return this.scenario.features.has(feature)
  }

  placeOf(name: string) {
    return name.charCodeAt(name.length - 1) % this.scenario.shards
  }

  span(duration = Infinity) {
    return { start: this.clock.now, end: this.clock.now + duration }
  }

  note(incident: Omit<Incident, 'start' | 'end'>, duration = 0) {
    this.history.incidents.push({ ...this.span(duration), ...incident })
  }
}
