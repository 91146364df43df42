import { expect, test } from 'vitest'
import { MemcachedStore } from '../../src/store/memcached/store'
import { Operation } from '../../src/store/operation'
import { clientFor, ownMemcached } from '../memcached/support/clients'
import { nat } from '../memcached/support/network'
import { until } from '../support/until'

function shardWith(options) {
  const client = clientFor(options)
  const [shard] = new MemcachedStore(client).shards
  const read = () => shard.send([new Operation('get', 'key')])
  const untilOrdered = () => until(() => read().then(() => shard.isOrdered))
  const untilIdle = (count) => until(() => client.poolStats().idle === count)
  return { shard, read, untilOrdered, untilIdle }
}

test('bootId changes as a pool opens another connection, since the first may be to a host that has rebooted', async () => {
  const gateway = await nat(await ownMemcached())
  const options = { servers: gateway.address, protocol: 'binary', pool: { max: 2 } }
  const { shard, read, untilOrdered, untilIdle } = shardWith(options)
  await untilOrdered()
  const { bootId } = shard
  gateway.forget('drops')
  // The second finds the connection busy.
  const lost = [read(), read()]
  await untilIdle(1)
  await untilOrdered()
  expect(shard.bootId).not.toBe(bootId)
  gateway.sockets[0].destroy()
  await Promise.all(lost)
})
