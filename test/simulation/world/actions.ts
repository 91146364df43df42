import { canonicalKey } from '../../../src/base/key'
import { get, getBatch, peek, set } from './callers'
import type { Invalidation } from './history'
import type { Node } from './node'
import { TAGS, type Trouble } from './scenario'
import type { World } from './world'

const ACTIONS: Partial<Record<Trouble, (world: World, node: Node) => void>> = {
  invalidate: (world, node) => invalidate(world, node, false),
  soften: (world, node) => invalidate(world, node, true),
  chatter: ({ random, servers }) => random.pick(servers).chatter(),
  crash(world, node) {
    node.crash()
    world.replace(node)
  },
  close(world, node) {
    node.close()
    world.replace(node)
  },
  pause: ({ random }, node) => node.pause(random.upTo(random.pick([50, 600, 5000]))),
  evict: ({ random, servers }) => random.pick(servers).evict(),
  restart: ({ random, servers }) => random.pick(servers).restart(),
  refuse({ random, servers, clock }) {
    random.pick(servers).fullUntil = clock.now + random.upTo(random.pick([20, 2000]))
  },
  outage({ random, servers, clock }, node) {
    random.pick(servers).cutUntil.set(random.pick([node.id, 'all']), clock.now + random.upTo(3000))
  },
}

/** One of the scenario's troubles. It mostly strikes whoever generated last. */
export function act(world: World) {
  const { random, scenario, nodes, history } = world
  const action = ACTIONS[random.pick([...scenario.troubles].filter((trouble) => trouble in ACTIONS))]
  const holder = nodes.find(({ id }) => id === history.generations.at(-1)?.node)
  const node = holder && random.chance(0.5) ? holder : random.pick(nodes)
  if (action) node.after(0, () => action(world, node))
}

export function callOn(world: World) {
  const { random, scenario, nodes } = world
  const node = random.pick(nodes)
  node.after(0, () => {
    const key = random.pick(scenario.keys)
    const plainKeys = scenario.keys.filter((each) => each.length === 1)
    const way = world.uses('set') && random.pick(['set', 'peek', 'get', 'get', 'get'])
    if (way === 'set') setAndRead(world, node, key)
    else if (way === 'peek') peek(world, node, key)
    else if (world.uses('refresh') && random.chance(0.25)) get(world, node, key, { way: 'refresh' })
    else if (scenario.batches && random.chance(0.5)) getBatch(world, node, random.some(plainKeys, 0.8))
    else get(world, node, key)
  })
}

/** Few other calls come while the value of a `set` is fresh and undisturbed. */
async function setAndRead(world: World, node: Node, key: string) {
  const { random, scenario, nodes } = world
  await set(world, node, key, (setting) => note(world, node, { key: key[0], soft: false }, setting))
  for (const reader of random.some(nodes, 0.7))
    reader.after(scenario.local.ttl + 2 + random.upTo(30), () => get(world, reader, key))
}

async function invalidate(world: World, node: Node, soft: boolean) {
  const { cache } = node
  const { key, tag } = drawTarget(world)
  const applying = key
    ? cache.delete(canonicalKey(key), soft, { key })
    : cache.invalidate(tag ? { tags: [tag], soft } : { everything: true, soft })
  await note(world, node, { key, tag, soft }, applying)
  callAfterWrite(world)
}

export function drawTarget({ random, scenario }: World): { key?: string; tag?: string } {
  const inUse = [...scenario.policyTags, ...scenario.addedTags]
  const targets = [{ key: random.pick(scenario.keys)[0] }, { tag: random.pick(TAGS) }, { tag: random.pick(inUse) }, {}]
  return random.pick(targets)
}

/** The very next call is the likeliest to get what it must not. */
export function callAfterWrite(world: World) {
  for (let left = world.random.integer(0, 2); left > 0; left--) callOn(world)
}

/** Commits a write, and puts its invalidation in the history. Some calls are aimed at the time before the replica has it. */
export function commit(world: World, { id }: Node, target, isRolledBack = false) {
  const { random, scenario, history, clock } = world
  const invalidation: Invalidation = { ...world.span(), node: id, ...target }
  history.invalidations.push(invalidation)
  if (!world.uses('replica') || isRolledBack) return invalidation
  const { replicaLag } = scenario.times
  // Clocks are read in whole milliseconds.
  invalidation.replicatedAt = clock.now + random.pick([replicaLag - 2, random.upTo(replicaLag - 2)])
  // The write's invalidation has been applied, and may have yet to be announced.
  if (world.mayAdd()) clock.after(random.upTo(random.pick([2, 10]) * scenario.latency), () => callOn(world))
  world.stir(random.pick([random.upTo(replicaLag), replicaLag - 10]))
  return invalidation
}

/** The servers that an invalidation's error names. A node that has closed applies it nowhere. */
export const missedBy = (world: World, error): string[] =>
  error.code === 'FST_DOGPILE_CLOSED' ? world.servers.map(({ name }) => name) : error.servers

async function note(world: World, node: Node, target, applying: Promise<void>) {
  const invalidation = commit(world, node, target)
  try {
    await applying
  } catch (error) {
    invalidation.missed = missedBy(world, error)
  }
  invalidation.end = world.clock.now
}
