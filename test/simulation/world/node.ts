import { Cache } from '../../../src/cache/cache'
import { Values } from '../../../src/values/values'
import { Wire } from './wire'
import type { World } from './world'
import { NAMESPACE } from './write-log'

const START_OF_TIME = Date.UTC(2030, 0)
const SKEWS = [-600_000, -300, 0, 300, 600_000]

/** One process: the real cache, with a clock of its own, on an event loop that can stop. */
export class Node {
  readonly cache: Cache
  readonly values: Values
  /** The invalidations that failed after their transactions, which only the log tells of. */
  readonly lateFailures: { time: number; error: unknown }[] = []
  private isDead = false
  /** What fell due during a pause. */
  private backlog: (() => void)[] | undefined

  constructor(
    private readonly world: World,
    readonly id: number,
  ) {
    const { clock, random, scenario, history } = world
    const skew = world.has('skew') ? random.pick(SKEWS) : 0
    const shards = world.servers.map((server) => new Wire(world, this, server))
    history.skews[id] = skew
    this.cache = new Cache({
      store: { shards, shardFor: (name) => shards[world.placeOf(name)] },
      namespace: NAMESPACE,
      local: scenario.local,
      maxValueBytes: 1e6,
      maxGenerations: scenario.maxGenerations,
      nested: scenario.nested,
      log: {
        error: (details, message) => this.logError(details, message),
        info: (details) => this.logBack(details),
        warn() {},
      },
      runtime: {
        now: () => Math.floor(START_OF_TIME + skew + clock.now),
        atTurnEnd: (callback) => this.after(random.upTo(0.1), callback),
        after: (milliseconds, callback) => this.after(milliseconds, callback),
        random: () => random.next(),
        entropy: () => random.bytes(12),
        uniqueId: () => random.bytes(12).toString('base64url'),
      },
    })
    this.values = new Values(
      this.cache,
      { ...scenario.times, ...scenario.options, tags: scenario.policyTags },
      undefined,
    )
  }

  after(milliseconds: number, callback: () => void) {
    let isCancelled = false
    const fire = () => {
      if (isCancelled || this.isDead) return
      if (this.backlog) this.backlog.push(fire)
      else callback()
    }
    this.world.clock.after(milliseconds, fire)
    return () => {
      isCancelled = true
    }
  }

  crash() {
    this.isDead = true
    this.world.note({ kind: 'crash', node: this.id })
  }

  close() {
    this.world.note({ kind: 'close', node: this.id })
    this.cache.close()
  }

  pause(milliseconds: number) {
    const { clock } = this.world
    const backlog = []
    this.backlog = backlog
    this.world.note({ kind: 'pause', node: this.id }, milliseconds)
    clock.after(milliseconds, () => {
      this.backlog = undefined
      for (const fire of backlog) clock.after(0, fire)
    })
  }

  private logError({ server, err }: { server?: string; err?: unknown }, message: string) {
    if (message.includes('after its write')) this.lateFailures.push({ time: this.world.clock.now, error: err })
    if (message.includes('is down')) this.world.history.outages.push({ ...this.world.span(), node: this.id, server })
  }

  private logBack({ server }: { server?: string }) {
    const { history, clock } = this.world
    history.outages.findLast((outage) => outage.node === this.id && outage.server === server).end = clock.now
  }
}
