import type { GenerationContext } from '../../../src/values/context'
import type { Call, Generation } from './history'
import type { Node } from './node'
import { ITEM_LIMIT } from './scenario'
import type { World } from './world'

const FATES = ['fail', 'answer', 'skip', 'hang'] as const
/** The calls that follow a generation may cause generations, so only the first have them. */
const MOST_FOLLOWED = 20
const PADDING = 'x'.repeat(2.5 * ITEM_LIMIT)

/** One call of a generator, or of a batch's `load`. Its values and errors name the generation that made them. */
export async function generate(
  world: World,
  node: Node,
  calls: Call[],
  contextOf: (key: string) => GenerationContext,
  get,
) {
  const { random, scenario, history, clock } = world
  const fate = FATES.find((each) => world.has(each) && random.chance(each === 'fail' ? 0.45 : 0.2)) ?? 'value'
  const addedTags = random.some(scenario.addedTags, 0.8)
  const inputs: Call[] = []
  const generations = calls.map((call) => {
    const { key } = call
    const previous = (contextOf(key).previous as { generation: number } | undefined)?.generation
    const tags = [...scenario.policyTags, ...addedTags]
    const id = history.generations.length
    const generation: Generation = { ...world.span(), id, node: node.id, key, call, fate, tags, previous, inputs }
    history.generations.push(generation)
    if (world.uses('replica')) readDatabase(world, generation, contextOf(key), get)
    if (call.batched) noteAbort(world, generation, contextOf(key).signal)
    return generation
  })
  const duration = random.upTo(world.has('dawdle') && random.chance(0.4) ? 4000 : random.pick([2, 20, 150]))
  world.stir(random.pick([0, random.upTo(duration), duration, duration]))
  // Few other calls wait in the process whose generation is about to fail.
  if (fate === 'fail' && duration > 50 && world.mayAdd()) node.after(0, () => get(world, node, calls[0].key))
  const readInner = async () => {
    // Only later letters, so that there is no cycle.
    const inner = scenario.keys.filter((key) => calls.every((call) => key[0] > call.key[0]))
    const made = await Promise.all(
      random.some(inner, 0.4).map((key) => get(world, node, key, { outer: generations[0].id })),
    )
    if (scenario.nested) inputs.push(...made)
  }
  if (world.uses('nests')) await readInner()
  await new Promise<void>((resolve) => fate !== 'hang' && node.after(duration, resolve))
  if (world.uses('nests')) await readInner()
  for (const generation of generations) {
    generation.end = clock.now
    contextOf(generation.key).addTags(...addedTags)
    if (fate === 'skip') contextOf(generation.key).skip()
  }
  if (fate === 'fail') world.stir(random.upTo(1100))
  if (fate === 'fail' || fate === 'answer') {
    // Few other calls come to this process while it remembers the error.
    if (world.uses('errorTtl') && world.mayAdd())
      node.after(random.upTo(scenario.times.errorTtl), () => get(world, node, calls[0].key))
    throw {
      statusCode: fate === 'fail' ? 500 : 404,
      generations: Object.fromEntries(generations.map(({ key, id }) => [key, id])),
    }
  }
  return new Map(generations.map(({ key, id }) => [key, valueMadeBy(world, id)]))
}

export const valueMadeBy = ({ scenario }: World, generation: number) => ({
  generation,
  padding: scenario.chunked ? PADDING : '',
})

/** If the replica is behind, the key is asked for again just after its value has to be gone, or later. */
function readDatabase(world: World, generation: Generation, { recentlyInvalidated }: GenerationContext, get) {
  const { random, scenario, history, clock, nodes } = world
  const readsReplica = !(scenario.readsPrimary && recentlyInvalidated)
  Object.assign(generation, { recentlyInvalidated, readsReplica })
  if (!readsReplica || !history.invalidations.some(({ replicatedAt }) => replicatedAt > clock.now)) return
  for (let left = 2; left > 0 && generation.call.outer === undefined && generation.id < MOST_FOLLOWED; left--) {
    clock.after(scenario.times.replicaLag + random.upTo(random.pick([10, 400, 5000])), () => {
      const node = random.pick(nodes)
      node.after(0, () => get(world, node, generation.key))
    })
  }
}

function noteAbort({ clock }: World, generation: Generation, signal: AbortSignal) {
  const note = () => {
    generation.abortedAt = clock.now
  }
  if (signal.aborted) note()
  else signal.addEventListener('abort', note)
}
