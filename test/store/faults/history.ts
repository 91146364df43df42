import { setImmediate as nextTurn, setTimeout as pause } from 'node:timers/promises'
import { systemRuntime } from '../../../src/base/runtime'
import { Turn } from '../../../src/base/turn'
import { placementOf } from '../../../src/memcached/client'
import { Link } from '../../../src/store/link'
import { MemcachedStore } from '../../../src/store/memcached/store'
import { Operations } from '../../../src/store/operation'
import { clientFor } from '../../memcached/support/clients'
import { until } from '../../support/until'
import { COUNTER, ITEMS, WHICH_SERVER } from './plan'
import { faultyRelay } from './relay'
import { contentOf, valueFor } from './values'

const HOUR = 3600
const READ_ALL = [...ITEMS, COUNTER, WHICH_SERVER].map((key) => ({ verb: 'get', key }))
/** Longer than any deadline, and shorter than the test's. */
const FOR_EVER = { timeout: 20_000, every: 2 }

/** Carries out a plan and notes what came of it. Its moments are a count of events, and no times. */
export class History {
  /** One for each operation. */
  calls = []
  trips = []
  faults = []
  /** For each round, whether a whole trip succeeded once its faults had ended. */
  recoveries = []
  restartedAt = Infinity
  private moment = 0
  /** The last read of each key that found an item. */
  private lastSeen = new Map()

  constructor(readonly plan) {}

  async run(memcacheds) {
    this.relay = await faultyRelay(memcacheds, (fault) => {
      this.faults.push({ fault, at: ++this.moment })
      if (fault === 'retire') client.reset()
    })
    const client = clientFor({ servers: this.relay.address, ...this.plan.client })
    this.server = placementOf(client).servers[0]
    this.shard = new MemcachedStore(client).shards[0]
    this.link = this.plan.hasLink ? linkTo(this.shard) : undefined
    for (const [index, round] of this.plan.rounds.entries()) if (!(await this.play(round, index))) break
    this.link?.retire()
    // Closing settles whatever is left on a connection, which is the last chance for an outcome to change.
    if (this.trips.every(({ end }) => end < Infinity)) await client.close()
    for (const call of this.calls) call.lastOutcome = this.outcomeOf(call)
    return this
  }

  /** Whether the history can go on. */
  private async play({ beginsIdle, opening, steps }, round) {
    this.send(opening, round)
    if (!(await this.allEnd())) return false
    // Only time makes a connection idle.
    if (beginsIdle) await pause(1050)
    for (const step of steps) {
      if (step.fault) this.relay.armed.push({ ...step })
      else if (step.restart) {
        this.restartedAt = ++this.moment
        this.faults.push({ fault: `restart and ${step.restart}`, at: this.moment })
        this.relay.restart(step.restart)
      } else {
        this.send(step.trip, round)
        if (step.gap !== undefined) await (step.gap ? pause(step.gap) : nextTurn())
        else if (!(await this.allEnd())) return false
      }
    }
    if (!(await this.allEnd())) return false
    this.relay.armed = []
    const works = async () => {
      const { calls } = this.send(READ_ALL, round)
      return (await this.allEnd()) && calls.every(({ outcome }) => !outcome.error)
    }
    this.recoveries.push(await comesTrue(works, { timeout: 10_000 }))
    return this.recoveries.at(-1)
  }

  private allEnd() {
    return comesTrue(() => this.trips.every(({ end }) => end < Infinity), FOR_EVER)
  }

  private send(planned, round) {
    const { shard, link, server } = this
    const { lastLoss } = server
    const { isOrdered, tellsCas, bootId } = shard
    const trip = { round, start: ++this.moment, end: Infinity, isOrdered, tellsCas, bootIdBefore: bootId }
    // A link sends every other trip even during an outage.
    const operations = link ? [link, link.evenIfDown][this.trips.length % 2] : new Operations(() => {})
    trip.calls = planned.map((each) => this.call(operations, each, trip))
    this.trips.push(trip)
    const sent = trip.calls.map(({ operation }) => operation)
    void (link ? (sent[0]?.answered ?? nextTurn()) : shard.send(sent)).then(() => {
      Object.assign(trip, { end: ++this.moment, bootIdAfter: shard.bootId, wasBroken: server.lastLoss !== lastLoss })
      trip.tellsCas &&= shard.tellsCas
      for (const call of trip.calls) {
        call.outcome = this.outcomeOf(call)
        if (call.outcome.content) this.lastSeen.set(call.operation.key, call)
      }
    })
    return trip
  }

  private call(operations: Operations, { verb, key: name, size }, trip) {
    const id = this.calls.length
    const key = name === WHICH_SERVER ? name : `${this.plan.seed}:${trip.round}:${name}`
    const value = size === undefined ? undefined : valueFor(id, size)
    const seen = verb === 'cas' ? this.lastSeen.get(key) : undefined
    const writeOver = () => operations.writeOver(key, seen?.operation.item, value, HOUR, id)
    const operation = {
      get: () => operations.get(key),
      set: () => operations.set(key, value, HOUR),
      add: writeOver,
      cas: writeOver,
      append: () => operations.append(key, value),
      delete: () => operations.delete(key),
      touch: () => operations.touch(key, HOUR),
      increment: () => operations.increment(key, 1n),
    }[verb]()
    const call = { id, name, verb: operation.verb, operation, trip, seen, timesSettled: operation.error ? 1 : 0 }
    // A miss looks just like an operation that has no outcome yet.
    for (const method of ['succeed', 'fail']) {
      const settle = operation[method].bind(operation)
      operation[method] = (...outcome) => {
        call.timesSettled++
        settle(...outcome)
      }
    }
    this.calls.push(call)
    return call
  }

  private outcomeOf(call) {
    const { operation, timesSettled } = call
    if (operation.error) return { timesSettled, error: operation.error.reason, message: operation.error.message }
    const { item, result } = operation
    if (call.verb !== 'get') return { timesSettled, result, cas: item?.cas }
    return { timesSettled, content: item && contentOf(call, item, this.calls), cas: item?.cas }
  }
}

/** Its probes come sooner than the plugin's, or the outages would take most of the test's time. */
function linkTo(shard) {
  const runtime = { ...systemRuntime, after: (delay, callback) => systemRuntime.after(delay / 25, callback) }
  const log = { info() {}, warn() {}, error() {} }
  const recovery = { probe: async () => link.evenIfDown.get(WHICH_SERVER), onBack() {} }
  const link = new Link(shard, { runtime, turn: new Turn(runtime), log }, recovery)
  return link
}

function comesTrue(condition, limits) {
  return until(condition, limits).catch(() => false)
}
