import type { Random } from './random'

const TROUBLES = [
  ...['crash', 'pause', 'close', 'skew'],
  ...['evict', 'restart', 'drop', 'outage', 'refuse', 'lag'],
  ...['invalidate', 'soften', 'chatter'],
  ...['fail', 'answer', 'skip', 'hang', 'dawdle'],
] as const

/** What an app has to ask for. `nests`: generators ask for other keys, with or without `nested`. */
const FEATURES = ['limit', 'errorTtl', 'nests', 'set', 'refresh', 'versions'] as const

/** `replica`: generators read from one that lags, with `replicaLag`. */
const DATABASE_FEATURES = ['replica', 'transactions'] as const

export type Feature = (typeof FEATURES | typeof DATABASE_FEATURES)[number]
export type Trouble = (typeof TROUBLES)[number]
export type Scenario = ReturnType<typeof drawScenario>

export const ITEM_LIMIT = 1024
export const TAGS = ['red', 'green', 'blue']

/** Each history has only some kinds of trouble: with all at once, one would hide or excuse what another does. */
export function drawScenario(random: Random) {
  const troubles = new Set<Trouble>(random.some(TROUBLES, random.pick([0.05, 0.15, 0.4])))
  if (random.chance(0.4)) troubles.add('invalidate')
  if (random.chance(0.2)) troubles.add('fail')
  const features = new Set<Feature>(random.chance(0.4) ? random.some(FEATURES, 0.3) : [])
  if (features.has('errorTtl')) troubles.add(random.pick(['fail', 'answer']))
  const database = random.fork()
  for (const feature of database.some(DATABASE_FEATURES, features.size > 0 ? 0.25 : 0.1)) features.add(feature)
  if (features.has('replica')) troubles.add(database.pick(['invalidate', 'invalidate', 'soften']))
  const wantsKeys = features.has('limit') || features.has('nests')
  const plainKeys = ['a', 'b', 'c'].slice(0, random.pick(wantsKeys ? [2, 3, 3] : [1, 1, 2, 3]))
  return {
    troubles,
    features,
    /** `a2` is version 2 of the key `a`. */
    keys: features.has('versions') ? [...plainKeys, 'a2', 'a3'] : plainKeys,
    maxGenerations: features.has('limit') ? random.pick([1, 1, 2]) : undefined,
    nested: features.has('nests') && (!features.has('limit') || random.chance(0.5)),
    nodes: random.integer(2, 4),
    shards: random.integer(1, 3),
    /** Behind a proxy, commands pass each other and the server's clock is not known. */
    proxied: random.chance(0.4),
    /** The longest way to a server, or back, without lag. */
    latency: random.pick([0.2, 2]),
    local: { ttl: random.pick([0, 0, 0, 300]), maxBytes: random.pick([0, 1e6, 1e6]) },
    chunked: random.chance(0.25),
    /** What the cache first takes the item limit to be. If that is too high, it has to learn the server's. */
    itemLimit: random.pick([ITEM_LIMIT, 2 * ITEM_LIMIT]),
    batches: random.chance(0.2),
    /** Whether a generator that is told of a recent invalidation reads the primary. */
    readsPrimary: database.chance(0.3),
    policyTags: random.some(TAGS, 0.25),
    addedTags: random.some(TAGS, 0.4),
    /** In milliseconds. */
    times: {
      ttl: random.pick([100, 100, 600, 2000, Infinity]),
      generationTime: random.pick([400, 3000, 3000]),
      staleTtl: random.pick([0, 1000, 20_000, 20_000]),
      staleIfError: random.pick([0, 1000, 20_000, 20_000]),
      maxWait: random.pick([500, 6000, 6000]),
      errorTtl: features.has('errorTtl') ? random.pick([300, 3000]) : 0,
      leaseTime: random.pick([300, 1000, 1000, 3000]),
      replicaLag: features.has('replica') ? database.pick([100, 500, 1500, 4000]) : 0,
    },
    options: {
      background: random.chance(0.25) && random.pick([0, 0, 30]),
      earlyRefresh: random.chance(0.1),
      jitter: random.pick([0, 0, 0.3]),
    },
  }
}

/** The key and the policy that a caller gives for one of the scenario's keys. */
export const argumentsFor = (key: string) => [key[0], { version: key[1] }] as const
