import { getMany } from '../../../src/values/many'
import { generate, valueMadeBy } from './generator'
import type { Call, Generation } from './history'
import type { Node } from './node'
import { argumentsFor } from './scenario'
import type { World } from './world'

export async function get(world: World, node: Node, key: string, more: Pick<Call, 'way' | 'outer'> = {}) {
  const call = Object.assign(begin(world, node, key, false), more)
  try {
    const make = async (context) => (await generate(world, node, [call], () => context, get)).get(key)
    const job = node.values.job(...argumentsFor(key), make)
    const result = await (call.way === 'refresh' ? node.cache.refresh(job) : node.cache.get(job))
    call.outcome = result.outcome
    end(world, call, node.values.valueIn(result))
  } catch (error) {
    end(world, call, error)
  }
  return call
}

/** One that finds nothing is left out of the history. */
export async function peek(world: World, node: Node, key: string) {
  const { start } = world.span()
  const found = await node.values.peek(...argumentsFor(key)).catch(() => undefined)
  if (!found) return
  const call = Object.assign(begin(world, node, key, false), {
    start,
    way: 'peek',
    outcome: found.fresh ? 'fresh' : 'stale',
  })
  end(world, call, found.value)
}

/** In the history it is an invalidation, and a generation that lasts as long. */
export async function set(world: World, node: Node, key: string, noteOutcome) {
  const { history, scenario } = world
  const id = history.generations.length
  const call: Call = { ...world.span(), node: node.id, key, batched: false, way: 'set' }
  const made = {
    id,
    node: node.id,
    key,
    call,
    fate: 'value',
    tags: scenario.policyTags,
    previous: undefined,
    inputs: [],
  }
  const generation: Generation = { ...world.span(), ...made }
  history.generations.push(generation)
  const [name, policy] = argumentsFor(key)
  await noteOutcome(node.values.set(name, valueMadeBy(world, id), policy))
  generation.end = call.end = world.clock.now
}

export async function getBatch(world: World, node: Node, keys: string[]) {
  const calls = keys.map((key) => begin(world, node, key, true))
  const load = (missing, { contextOf }) => {
    const wanted = calls.filter(({ key }) => missing.includes(key))
    return generate(world, node, wanted, contextOf, get)
  }
  const results = await getMany(node.cache, node.values, keys, load).catch((error) =>
    // One key's error rejects the whole batch, and says nothing about the other keys.
    keys.map(() => (error.generations ? { code: 'BATCH_FAILED' } : error)),
  )
  for (const [index, call] of calls.entries()) end(world, call, results[index])
}

function begin(world: World, node: Node, key: string, batched: boolean) {
  const call: Call = { ...world.span(), node: node.id, key, batched }
  world.history.calls.push(call)
  return call
}

function end(world: World, call: Call, result) {
  call.end = world.clock.now
  call.got = result?.generation ?? result?.generations?.[call.key]
  if (call.got === undefined) call.error = result?.code ?? String(result?.stack ?? result)
}
