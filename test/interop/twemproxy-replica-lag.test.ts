import { expect, onTestFinished, test } from 'vitest'
import { expectWindows, isRecent, LAG, LAGGING } from '../database/suites/replica-lag'
import { startMemcached } from '../support/memcached'
import { startApp, startJob, stopClock } from '../support/stores'
import { startTwemproxy } from './support/programs'

async function behindProxy() {
  const backends = await Promise.all([startMemcached(), startMemcached()])
  onTestFinished(() => Promise.all(backends.map((server) => server.stop())))
  return { servers: await startTwemproxy(backends), client: { protocol: 'text', timeout: '10s' } }
}

expectWindows(async () => {
  const options = await behindProxy()
  return [await startApp({ ...LAGGING, ...options }), await startJob(options)]
})

test('an invalidation has no time, so a new process counts from when it reads of it', async () => {
  const advance = stopClock()
  const options = { ...LAGGING, ...(await behindProxy()) }
  const first = await startJob(options)
  await first.smartGet('price', isRecent)
  await first.smartCache.delete('price')
  advance(600_000)
  const { smartGet } = await startJob(options)
  expect([await smartGet('price', isRecent), await smartGet('other', isRecent)]).toEqual([true, false])
  advance(LAG)
  expect(await smartGet('price', isRecent)).toBe(false)
})
