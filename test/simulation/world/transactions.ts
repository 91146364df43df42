import { smartCacheOf } from '../../../src/smart-cache'
import { getMany } from '../../../src/values/many'
import { callAfterWrite, commit, drawTarget, missedBy } from './actions'
import { valueMadeBy } from './generator'
import type { Invalidation, TransactionRead } from './history'
import type { Node } from './node'
import { argumentsFor } from './scenario'
import type { World } from './world'

/** A transaction of the database, which writes, invalidates and reads, and then commits or rolls back. */
export function transact(world: World) {
  const node = world.random.pick(world.nodes)
  node.after(0, () => run(world, node))
}

async function run(world: World, node: Node) {
  const { random, scenario, clock } = world
  const smartCache = smartCacheOf(node.cache, node.values, undefined, undefined)
  const { key, tag } = drawTarget(world)
  const way = key ? random.pick(['delete', 'delete', 'set', 'refresh']) : 'delete'
  const soft = way === 'delete' && random.chance(0.2)
  const rollback = random.chance(0.3) && new Error('Rolled back')
  let invalidation: Invalidation | undefined

  function invalidate() {
    if (way === 'set') return smartCache.set(key, valueMadeBy(world, -1))
    if (way === 'refresh') return read(world, node, key, (make) => smartCache.refresh(key, make))
    if (key) return smartCache.delete(key, { soft })
    return tag ? smartCache.invalidateTags(tag, { soft }) : smartCache.clear({ soft })
  }

  function readKey(each: string) {
    if (!scenario.batches || each.length > 1)
      return read(world, node, each, (make) => node.values.get(...argumentsFor(each), make))
    return read(world, node, each, async (make) => {
      const load = async (_, { contextOf }) => new Map([[each, await make(contextOf(each))]])
      return (await getMany(node.cache, node.values, [each], load))[0]
    })
  }

  async function work() {
    const refresh = await (random.chance(0.2) ? smartCache.transaction(invalidate) : invalidate())
    // The node has closed, so the refresh failed and asked for no invalidation.
    if (refresh?.error) return
    await Promise.all(random.some(scenario.keys, 0.6).map(readKey))
    const duration = random.upTo(random.pick([5, 200]))
    world.stir(random.upTo(duration))
    await new Promise<void>((resolve) => node.after(duration, resolve))
    invalidation = commit(world, node, { key, tag, soft, wasDeferred: true }, Boolean(rollback))
    if (rollback) throw rollback
  }

  // One whose node crashes ends with the history. Left open, its async context would slow down all later ones.
  await smartCache
    .transaction(() => Promise.race([work(), world.ended]))
    .catch((error) => {
      if (error !== rollback) throw error
    })
  if (!invalidation) return
  invalidation.end = clock.now
  const failures = node.lateFailures.filter(({ time }) => time === clock.now)
  if (failures.length > 0) invalidation.missed = failures.flatMap(({ error }) => missedBy(world, error))
  callAfterWrite(world)
}

async function read(world: World, node: Node, key: string, ask) {
  const { history, clock, random } = world
  const uncommitted = -2 - history.transactionReads.length
  const record: TransactionRead = { ...world.span(), node: node.id, key, uncommitted }
  history.transactionReads.push(record)
  async function make({ recentlyInvalidated }) {
    Object.assign(record, { generatedAt: clock.now, recentlyInvalidated })
    await new Promise<void>((resolve) => node.after(random.upTo(20), resolve))
    return valueMadeBy(world, uncommitted)
  }
  try {
    record.got = (await ask(make)).generation
  } catch (error) {
    record.error = error.code ?? String(error)
  }
  record.end = clock.now
  return record
}
