import type { Shard, Store } from '../store'
import type { Driver } from './client'
import { Connection } from './connection'
import { RedisShard } from './shard'

/**
 * Their slots are evenly spaced, so masters with equal ranges get equal shares. More would use a larger cluster, but
 * each costs every busy turn a call, and every invalidation of a tag another. They are part of the stored format.
 */
const CLUSTER_TAGS = '18 5x dj 3r d2 pv uh iy ly h9 uv q6 9s 5f dt ha'.split(' ')
/** One endpoint may hide a cluster, which takes a script's keys only if they are of one slot. */
const ONLY_TAG = '0'
/** A head's name ends in a hash. */
const HASHED_CHARACTERS = 4

/** The Redis or Valkey behind a user's client. The client follows slots and masters, so the shards never change. */
export class RedisStore implements Store {
  readonly shards: readonly Shard[]

  constructor(driver: Driver) {
    const connection = new Connection(driver)
    this.shards = driver.isCluster
      ? CLUSTER_TAGS.map((tag) => new RedisShard(`Redis {${tag}}`, `{${tag}}`, connection))
      : [new RedisShard('Redis', `{${ONLY_TAG}}`, connection)]
  }

  shardFor(key: string): Shard {
    let sum = 0
    for (let index = Math.max(0, key.length - HASHED_CHARACTERS); index < key.length; index++) {
      sum = sum * 31 + key.charCodeAt(index)
    }
    return this.shards[sum % this.shards.length] as Shard
  }
}
