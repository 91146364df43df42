import { onTestFinished, vi } from 'vitest'
import { MemcachedShard } from '../../../src/store/memcached/shard'
import { until } from '../../support/until'

/** Resolves once a cache that is otherwise at rest has made so many round trips: in an outage, those are its probes. */
export async function afterProbes(count) {
  const send = vi.spyOn(MemcachedShard.prototype, 'send')
  onTestFinished(() => send.mockRestore())
  await until(() => send.mock.settledResults.filter(({ type }) => type === 'fulfilled').length >= count)
  send.mockRestore()
}
