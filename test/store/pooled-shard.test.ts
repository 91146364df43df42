import { expect, test } from 'vitest'
import { MemcachedStore } from '../../src/store/memcached/store'
import { Operation } from '../../src/store/operation'
import { clientFor, ownMemcached } from '../memcached/support/clients'
import { between, nat } from '../memcached/support/network'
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
  // The far end is not asked again what it is, which would hold up every trip.
  expect(shard.isOrdered).toBe(true)
  expect(shard.bootId).not.toBe(bootId)
  gateway.sockets[0].destroy()
  await Promise.all(lost)
})

test('tellsCas is off while a connection speaks text, though a later one has found binary', async () => {
  let connections = 0
  const { address, sockets } = await between(await ownMemcached(), (client, upstream) => {
    // To the client, this is a server that refuses binary.
    if (++connections === 3) client.once('data', () => client.resetAndDestroy())
    else client.pipe(upstream).pipe(client)
  })
  const { shard, untilOrdered, untilIdle } = shardWith({ servers: address, pool: { min: 2, healthCheck: '1s' } })
  await untilIdle(2)
  for (const [lost, opened] of [
    [0, 4],
    [1, 5],
  ]) {
    sockets[lost].destroy()
    await until(() => sockets.length === opened)
    await untilIdle(2)
  }
  await untilOrdered()
  const { tellsCas } = shard
  const adding = new Operation('add', 'new', Buffer.from('value'))
  await shard.send([adding])
  expect({ tellsCas, isStored: adding.result, item: adding.item }).toEqual({
    tellsCas: false,
    isStored: true,
    item: undefined,
  })
})
